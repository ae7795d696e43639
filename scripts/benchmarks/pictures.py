"""Each method on a teaching disc cut to 90° and on the walnut cut to 120°. It redraws the pictures in docs/images."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lti.core.grid import Grid
from lti.core.reconstruction import segmented
from lti.evaluation.datasets import Setting, cases, simulated_cases, teaching_scan
from lti.evaluation.metrics import matthews, relative_error
from lti.io.authorship import Kind
from lti.io.pictures import save_png
from lti.methods.microlocal import microlocal_steps
from lti.methods.registry import METHODS
from lti.pipeline.load import calibrate
from lti.pipeline.reconstruct import reconstruct
from lti.problem.binning import bin_detector, merge_views
from lti.report.overlay import overlay, save_steps_sheet
from lti.report.sheet import save_sheet

_FOLDER = Path("docs/images")
_ACROSS = 8


def run() -> Iterator[dict[str, Any]]:
    full, mask = teaching_scan("ta")
    # Both scans are binned to half their size, which keeps this to a few minutes.
    disc, disc_grid = (
        merge_views(bin_detector(full.within(0, 90), 2), 1.0),
        Grid((256, 256), 2 * full.default_grid().pixel_size),
    )
    (case,) = cases(Setting("walnut", arc=120), "test", 1)
    walnut, walnut_grid = bin_detector(case.scan, 2), Grid((164, 164), 2 * case.scan.default_grid().pixel_size)
    truths = [image.unfold(0, 2, 2).unfold(1, 2, 2).mean((2, 3)) for image in (mask.float(), case.truth)]
    panels = [[("all views", truth.numpy() / float(truth.quantile(0.99)))] for truth in truths]
    for method in (name for name in METHODS if name != "microlocal"):
        images = reconstruct(disc, method, disc_grid).image, reconstruct(walnut, method, walnut_grid).image
        for row, image in zip(panels, images, strict=True):
            row.append((method, image.numpy() / float(image.quantile(0.99))))
        yield {
            "method": method,
            "disc, MCC": matthews(segmented(images[0]), truths[0] > 0.5),
            "walnut, error": relative_error(images[1], truths[1]),
        }
    rows = [row[first : first + _ACROSS] for row in panels for first in range(0, len(row), _ACROSS)]
    save_sheet(rows, _FOLDER / "methods.png", 150, (0, 1), force=True)

    result = reconstruct(calibrate(full.within(0, 60)), "microlocal")
    assert result.boundary is not None
    picture = overlay(result.image.numpy(), result.boundary.numpy(), result.wedge)
    save_png(picture, _FOLDER / "microlocal-disc.png", Kind.BOUNDARY, force=True)
    (case,) = simulated_cases(Setting("separate-ellipses", arc=60), "test", 1)
    save_steps_sheet(microlocal_steps(case.scan), _FOLDER / "microlocal-steps.png", force=True)
    _draw_front_page()


def _draw_front_page() -> None:
    scan, mask = teaching_scan("ta")
    results = {method: reconstruct(scan.within(0, 60), method) for method in ("fbp", "tv", "auto")}
    white = float(results["auto"].image.quantile(0.99))
    row = [(f"{method}, from 60°", result.image.numpy() / white) for method, result in results.items()]
    inferred = ("what auto inferred", 0.5 + results["auto"].inferred.numpy() / white)
    save_sheet([[*row, inferred, ("the truth", mask.float().numpy())]], _FOLDER / "front.png", 200, (0, 1), force=True)
