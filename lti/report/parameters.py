"""The scanner's parameters as a table, for ``lti info`` and the report."""

from collections.abc import Sequence

from lti.core.scan import Estimate

_HEADINGS = ("parameter", "given", "found", "standard error", "applied")


def parameter_rows(estimates: Sequence[Estimate]) -> list[tuple[str, ...]]:
    """The headings come first. There are no rows if nothing was fitted."""
    rows = [
        (name, f"{given:z.4g}{unit}", f"{found:z.4g}{unit}", f"{error:.2g}{unit}", "yes" if is_applied else "no")
        for name, unit, given, found, error, is_applied in estimates
    ]
    return [_HEADINGS, *rows] if rows else []
