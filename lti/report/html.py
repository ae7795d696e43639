"""One offline page about a reconstruction."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jinja2
import numpy as np
from PIL import Image

from lti.calibration.pose.alignment.align import Alignment
from lti.core.changes import Change
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Estimate
from lti.io.authorship import Kind, signed_page
from lti.io.outputs import replacing
from lti.io.pictures import display_range, grey
from lti.io.records import settings_of
from lti.report.alignment import alignment_panel
from lti.report.charts import convergence_chart, directions_chart
from lti.report.colours import COOL_TO_WARM, DARK_TO_HOT, data_address
from lti.report.parameters import parameter_rows
from lti.report.preview import Preview
from lti.report.viewer import viewer_of

_MOST_SIDE = 640
_MOST_CHANGES = 100
# For each of six panels. Slices that are mostly noise do not compress, and are shown smaller.
_MOST_PANEL_BYTES = 1_400_000


class _Panel(NamedTuple):
    key: str
    title: str
    caption: str
    pictures: list[str]


def write_report(
    path: Path,
    name: str,
    result: Reconstruction,
    preview: Preview,
    slice_numbers: Sequence[int],
    command: str,
    alignment: Alignment | None = None,
    estimates: Sequence[Estimate] = (),
    changes: Sequence[Change] | None = None,
) -> None:
    """``slice_numbers`` are the file's own numbers for the volume's slices."""
    environment = jinja2.Environment(loader=jinja2.PackageLoader("lti.report", ""), autoescape=True)
    rows, columns = result.image.shape[-2:]
    slice_numbers = slice_numbers if len(slice_numbers) == preview.count else range(preview.count)
    cuts, pictures = viewer_of(result, preview, slice_numbers[0]) if preview.count > 1 else (None, {})
    size = f"{rows} × {columns} pixels of {result.grid.pixel_size:.5g} {result.unit or 'bins'}"
    size += f", in slices {result.grid.slice_spacing:.5g} apart" if result.grid.slice_spacing else ""
    settings = {key: f"{each:.4g}" if isinstance(each, float) else each for key, each in settings_of(result).items()}
    page = environment.get_template("page.html").render(
        cuts=cuts,
        pictures=pictures,
        name=name,
        result=result,
        panels=_panels(result, preview),
        slices=[slice_numbers[index] for index in preview.wanted],
        middle=len(preview.wanted) // 2,
        directions=directions_chart(result.wedge),
        convergence=convergence_chart(result.history) if result.history else "",
        facts=[("image", size), ("slices", len(slice_numbers)), *settings.items()],
        parameters=parameter_rows(estimates),
        command=command,
        changes=changes,
        most_changes=_MOST_CHANGES,
        first_slice=slice_numbers[0],
        alignment=alignment_panel(alignment),
    )
    with replacing(path, Kind.REPORT) as temporary:
        temporary.write_bytes(signed_page(page.encode(errors="replace")))


def _panels(result: Reconstruction, preview: Preview) -> list[_Panel]:
    image, visible = preview.field("image"), preview.field("visible")
    low, high = display_range(image)
    scale = f"Black is {low:.3g} and white {high:.3g}."
    rows = [
        ("image", result.method, scale, _encoded(image, low, high)),
        (
            "fbp",
            "FBP",
            "Filtered backprojection of the same data, in the same greys.",
            _encoded(preview.field("fbp"), low, high),
        ),
    ]
    if not result.wedge.is_complete:
        caption = "The part whose edge directions were measured."
        rows.append(("visible", "Visible", caption, _encoded(visible, low, high)))
        prior = "prior" if result.reference is None else "reference"
        caption = f"The rest, which the {prior} supplied: red adds up to {high / 2:.3g}, and blue takes away."
        rows.append(("inferred", "Inferred", caption, _encoded(image - visible, -high / 2, high / 2, COOL_TO_WARM)))
    if (reference := preview.stack("reference")) is not None:
        rows.append(("reference", "Reference", "As it was registered and scaled.", _encoded(reference, low, high)))
        caption = f"The image less the reference: red adds up to {high / 2:.3g}, and blue takes away."
        rows.append(("change", "Change", caption, _encoded(image - reference, -high / 2, high / 2, COOL_TO_WARM)))
    if (uncertainty := preview.stack("uncertainty")) is not None:
        caption = f"The error that the model expects in each pixel, up to {high / 3:.3g}."
        rows.append(("uncertainty", "Uncertainty", caption, _encoded(uncertainty, 0, high / 3, DARK_TO_HOT)))
    if (misfit := preview.stack("data_residual")) is not None:
        worst = float(np.quantile(np.abs(misfit), 0.995))
        caption = f"Projections minus data, views downwards, within ±{worst:.3g}. Anything but noise is unexplained."
        rows.append(("data_residual", "Data residual", caption, _encoded(misfit, -worst, worst, COOL_TO_WARM)))
    return [_Panel(*row) for row in rows]


def _encoded(planes: np.ndarray, low: float, high: float, colours: np.ndarray | None = None) -> list[str]:
    pictures = [Image.fromarray(grey(plane, low, high)) for plane in planes]
    side = min(max(planes.shape[1:]), _MOST_SIDE if len(planes) > 1 else 2 * _MOST_SIDE)
    while True:
        addresses = [data_address(_thumbnail(picture, side, colours)) for picture in pictures]
        excess = sum(map(len, addresses)) / _MOST_PANEL_BYTES
        if excess <= 1 or len(planes) == 1:
            return addresses
        side = int(0.95 * side / excess**0.5)


def _thumbnail(picture: Image.Image, side: int, colours: np.ndarray | None) -> Image.Image:
    picture = picture.copy()
    picture.thumbnail((side, side))
    if colours is not None:
        picture.putpalette(colours.tobytes())
    return picture
