"""What calibration found, as data. ``wording`` makes the sentences."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, init=False)
class Finding:
    kind: str
    value: Any
    standard_error: float
    is_applied: bool
    details: Mapping[str, Any]

    def __init__(
        self, kind: str, value: Any = None, standard_error: float = math.nan, is_applied: bool = True, **details: Any
    ) -> None:
        vars(self).update(kind=kind, value=value, standard_error=standard_error, is_applied=is_applied, details=details)
