"""What the script of the three cuts needs: each field as bytes, with its scale and first window."""

import math
from typing import Any

import numpy as np
from PIL import Image

from lti.core.reconstruction import Reconstruction
from lti.io.pictures import display_range, grey
from lti.report.colours import COOL_TO_WARM, DARK_TO_HOT, GREYS, data_address
from lti.report.preview import Preview

# The bytes reach this far beyond the first window, so that a wider one has more to show.
_BELOW, _ABOVE = 0.25, 0.5


def viewer_of(result: Reconstruction, preview: Preview, first_slice: int) -> tuple[dict[str, Any], dict[str, str]]:
    """The description that cuts.js reads, and each field's picture."""
    volumes, shrink = preview.shrunk.volumes(), preview.shrunk.shrink
    image = volumes["image"]
    low, high = display_range(image)
    span = high - low or 1.0
    greys = (low - _BELOW * span, max(low + span, min(float(image.max()), high + _ABOVE * span)))
    # Each field: its title, the scale that it shares, its colours, what the bytes span, and the first window.
    styles = {
        "image": (result.method, "grey", GREYS, greys, (low, low + span)),
        "fbp": ("FBP", "grey", GREYS, greys, (low, low + span)),
        "inferred": ("Inferred", "change", COOL_TO_WARM, (-span, span), (-span / 2, span / 2)),
        "change": ("Change", "change", COOL_TO_WARM, (-span, span), (-span / 2, span / 2)),
        "uncertainty": ("Uncertainty", "error", DARK_TO_HOT, (0.0, span / 2), (0.0, span / 3)),
        "boundary": ("Boundary", "share", GREYS, (0.0, 1.0), (0.0, 1 / shrink)),
    }
    fields, pictures = [], {}
    for key, (title, scale, palette, (least, most), shown) in styles.items():
        if key in volumes and not (key == "inferred" and result.wedge.is_complete):
            black, white = (255 * (value - least) / (most - least) for value in shown)
            field = {"key": key, "title": title, "scale": scale, "low": least, "high": most}
            fields.append(field | {"palette": palette.tolist(), "window": [(black + white) / 2, white - black]})
            pictures[key] = _packed(grey(volumes[key], least, most))
    rows, columns = result.image.shape[-2:]
    lengths = [preview.count * preview.slice_spacing / result.grid.pixel_size, rows, columns]
    volume = {"shape": image.shape, "lengths": lengths, "shrink": shrink, "firstSlice": first_slice}
    return volume | {"fields": fields}, pictures


def _packed(values: np.ndarray) -> str:
    """Nearly square, as browsers limit a picture's sides."""
    side = math.isqrt(values.size - 1) + 1
    return data_address(Image.fromarray(np.pad(values.ravel(), (0, -values.size % side)).reshape(-1, side)))
