"""The report's panel about alignment: the shifts, and the views before and after."""

import base64
import io
from typing import Any

import numpy as np
from PIL import Image

from lti.calibration.pose.alignment.align import Alignment
from lti.calibration.pose.resampling import Resampler
from lti.calibration.rays.rays import Rays
from lti.core.transforms import Transforms
from lti.io.pictures import grey
from lti.report.colours import data_address

_MOST_FRAMES, _MOST_SIDE = 41, 128
_MILLISECONDS_A_FRAME = 110


def alignment_panel(alignment: Alignment | None) -> dict[str, Any] | None:
    """What alignment.html shows, or None if the views were not moved."""
    if alignment is None or alignment.transforms is None:
        return None
    views = alignment.recorded.views
    recorded, angles = alignment.coarse().sinogram.numpy(), alignment.recorded.geometry.angles_deg[views]
    transforms = alignment.transforms.of_views(views)
    resampler = Resampler(Transforms(transforms.matrices, transforms.shifts / alignment.binning), recorded.shape)
    aligned = resampler.apply(lambda rows: Rays(recorded[rows]), range(len(recorded)))
    after = aligned.values if aligned.weights is None else np.where(aligned.weights > 0, aligned.values, np.nan)
    before, after = recorded.swapaxes(0, 1), after.swapaxes(0, 1)
    # Each view of a sheet has a level of its own.
    levels = np.median(before, (1, 2), keepdims=True)
    low, high = np.quantile(before - levels, [0.002, 0.998])
    pictures = [grey(np.nan_to_num(frames - levels, nan=low), low, high) for frames in (before, after)]
    return {
        "chart": shifts_chart(angles, -transforms.shifts),
        "roll": alignment.in_file.roll_deg,
        "series": [_film(frames) for frames in pictures],
        "sinograms": [data_address(Image.fromarray(frames[:, _busiest_row(before)])) for frames in pictures],
    }


def shifts_chart(angles_deg: np.ndarray, shifts: np.ndarray) -> str:
    """``shifts`` are ``[view, 2]``, across the axis and along it, in the order of the angles."""
    angles, reach = np.unwrap(angles_deg, period=360), max(1.0, float(np.ceil(np.abs(shifts).max())))
    x = 45 + 245 * (angles - angles[0]) / max(np.ptp(angles), 1e-9)
    rules = "".join(
        f'<path class="rule" d="M45 {90 - 80 * k}H290"/><text x="22" y="{94 - 80 * k}">{k * reach:g}</text>'
        for k in (-1, 0, 1)
    )
    lines = "".join(
        f'<polyline style="stroke: var(--{colour})" points="'
        + " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x, 90 - 80 * column / reach, strict=True))
        + '"/>'
        for colour, column in zip(("measured", "missing"), shifts.T, strict=True)
    )
    return (
        f'<svg viewBox="0 0 300 200" role="img" aria-label="Shift of each view">{rules}{lines}'
        f'<text x="167" y="192">{angles_deg[0]:g}° to {angles_deg[-1]:g}°</text></svg>'
    )


def _busiest_row(frames: np.ndarray) -> int:
    """Within the middle half, which every view is likely to hold."""
    rows = frames.shape[1]
    return rows // 4 + int(frames[:, rows // 4 : rows - rows // 4].var(2).mean(0).argmax())


def _film(frames: np.ndarray) -> str:
    images = [Image.fromarray(frame) for frame in frames[:: -(-len(frames) // _MOST_FRAMES)]]
    for image in images:
        image.thumbnail((_MOST_SIDE, _MOST_SIDE))
    buffer = io.BytesIO()
    images[0].save(buffer, "GIF", save_all=True, append_images=images[1:], duration=_MILLISECONDS_A_FRAME, loop=0)
    return "data:image/gif;base64," + base64.b64encode(buffer.getvalue()).decode()
