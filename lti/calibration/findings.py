"""What loading a scan has to tell its user."""

from collections import Counter
from dataclasses import dataclass, field

from lti.core.scan import Detail, Estimate

_LEFT_OUT = {
    "invalid": "NaN or infinite values",
    "unlit": "readings of dead bins or without beam",
    "dead": "readings of stuck bins",
    "lone": "lone readings far from their neighbours (zingers)",
    "starved": "starved rays",
    "shaded": "rays in the shadow of a grid bar",
}
STARVED_SHARE = 0.003
"""Of the rays. Fewer are stray readings, and no shadow of metal."""


@dataclass
class Findings:
    notes: list[str] = field(default_factory=list)
    """What was assumed or corrected. Each names the flag that changes it."""
    warnings: list[str] = field(default_factory=list)
    """Reasons to distrust the image."""
    estimates: dict[str, Estimate] = field(default_factory=dict)

    def note(self, text: str) -> None:
        self.notes.append(text)

    def detail(self, text: str) -> None:
        self.notes.append(Detail(text))

    def warn(self, text: str) -> None:
        self.warnings.append(text)


def ray_findings(faults: Counter[str], rays: int, where: str = "") -> Findings:
    """What to say of the rays that were left out, among so many."""
    found = Findings()
    for cause, what in _LEFT_OUT.items():
        if faults[cause]:
            otherwise = "refuse" if cause == "invalid" else "keep"
            found.note(f"{faults[cause]:,} {what}{where} were left out. Use --no-mend to {otherwise} them.")
    if faults["starved"] > STARVED_SHARE * rays:
        found.warn(
            f"{faults['starved'] / rays:.1%} of the rays are starved, as behind metal, and were left out. "
            "The dense parts are too faint in the image, and what lies beside them is unreliable."
        )
    return found
