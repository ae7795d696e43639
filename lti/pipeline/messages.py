"""What the pipeline has to tell its user."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from lti.calibration.findings import Finding
from lti.calibration.wording import sentences


@dataclass
class Messages:
    notes: list[str] = field(default_factory=list)
    """What was assumed or corrected. Each names the flag that changes it."""
    warnings: list[str] = field(default_factory=list)
    """Reasons to distrust the image."""

    def note(self, text: str) -> None:
        self.notes.append(text)

    def warn(self, text: str) -> None:
        self.warnings.append(text)

    def including(self, findings: Iterable[Finding]) -> "Messages":
        notes, warnings = sentences(findings)
        return Messages([*self.notes, *notes], [*self.warnings, *warnings])
