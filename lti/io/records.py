"""What a file says about the result in it, as values that any reader of JSON accepts, and without the user's paths."""

import math
import os
from pathlib import Path
from typing import Any

from lti.core.reconstruction import Reconstruction


def record_of(result: Reconstruction) -> dict[str, Any]:
    """For every format that has room for it."""
    record = {"method": result.method, "settings": settings_of(result), "notes": list(result.notes)}
    record |= {"warnings": list(result.warnings)} if result.warnings else {}
    return {"format_version": 1, "pixel_size": result.grid.pixel_size, "unit": result.unit, **record}


def settings_of(result: Reconstruction) -> dict[str, Any]:
    return {key: Path(value).name if _is_path(value) else strict(value) for key, value in result.settings.items()}


def strict(value: Any) -> Any:
    """With None for NaN and infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _is_path(value: Any) -> bool:
    return isinstance(value, str) and (Path(value).is_absolute() or os.path.lexists(value))
