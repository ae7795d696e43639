"""The report's two diagrams, as SVG."""

import math
from collections.abc import Sequence

from lti.core.wedge import Wedge


def directions_chart(wedge: Wedge) -> str:
    """A circle whose rim is coloured as the edges of a round object would be: measured or inferred."""

    def arcs(spans: Sequence[tuple[float, float]], kind: str) -> str:
        paths = []
        for first, last in [(a + turn, b + turn) for a, b in spans for turn in (0, 180)]:
            (x0, y0), (x1, y1) = (_on_circle(angle) for angle in (first - 0.3, min(last + 0.3, first + 179.6)))
            paths.append(f'<path class="{kind}" d="M{x0:.2f} {y0:.2f}A80 80 0 0 0 {x1:.2f} {y1:.2f}"/>')
        return "".join(paths)

    missing = f"{wedge.missing_deg:.0f}" + (f"° to {wedge.outer_missing_deg:.0f}" if wedge.outer_missing_deg else "")
    return (
        '<svg viewBox="-110 -100 220 200" role="img" aria-label="Measured and missing edge directions">'
        f"{arcs(wedge.gaps, 'missing')}{arcs(wedge.arcs, 'measured')}"
        f'<text class="measured" y="-6">{wedge.measured_deg:.0f}° measured</text>'
        f'<text class="missing" y="14">{missing}° missing</text></svg>'
    )


def convergence_chart(history: Sequence[float]) -> str:
    logs = [math.log10(max(change, 1e-9)) for change in history]
    top, bottom = math.floor(max(logs)) + 1, math.floor(min(logs))

    def height(value: float) -> float:
        return 10 + 160 * (top - value) / (top - bottom)

    points = " ".join(f"{45 + 245 * k / max(len(logs) - 1, 1):.1f},{height(v):.1f}" for k, v in enumerate(logs))
    ticks = "".join(
        f'<path class="rule" d="M45 {height(power):.1f}H290"/><text x="22" y="{height(power) + 4:.1f}">1e{power}</text>'
        for power in range(bottom, top + 1)
    )
    return (
        f'<svg viewBox="0 0 300 200" role="img" aria-label="Change in each iteration">{ticks}'
        f'<polyline points="{points}"/><text x="167" y="192">iteration 1 to {len(logs)}</text></svg>'
    )


def _on_circle(angle_deg: float) -> tuple[float, float]:
    return 80 * math.cos(math.radians(angle_deg)), -80 * math.sin(math.radians(angle_deg))
