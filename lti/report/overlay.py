"""Boundaries over images: step 9 of the microlocal prior, and the sheet of all its steps."""

from pathlib import Path

import numpy as np
from scipy.ndimage import binary_dilation, binary_erosion

from lti.core.curves import measured_stretches
from lti.core.wedge import Wedge
from lti.io.pictures import display_range, grey
from lti.methods.microlocal import Steps
from lti.operators.frames.dtcwt import ORIENTATIONS_DEG
from lti.report.sheet import save_sheet

MEASURED, INFERRED = (27, 160, 255), (255, 130, 0)


def overlay(images: np.ndarray, boundary: np.ndarray, wedge: Wedge) -> np.ndarray:
    """RGB ``[..., row, col, 3]``: measured stretches in blue, and inferred ones in orange."""
    measured = measured_stretches(boundary, wedge)
    return _painted(images, [(boundary & ~measured, INFERRED), (measured, MEASURED)])


def outlined(images: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """RGB, with the rim of each mask in orange."""
    return _painted(images, [(masks & ~binary_erosion(masks, border_value=1, axes=(-2, -1)), INFERRED)])


def save_steps_sheet(steps: Steps, path: str | Path, index: int = 0, force: bool = False) -> None:
    """One row for each step that has six subbands, after a row with steps 1, 7 and 8, as a PNG.

    Parameters
    ----------
    steps : Steps
        From ``lti.microlocal_steps``.
    path : str or Path
    index : int
        The slice to show.
    force : bool
        Replace any file there, and not only an earlier sheet.

    Raises
    ------
    InputError
        If ``path`` cannot be written.

    Examples
    --------
    >>> import lti
    >>> lti.save_steps_sheet(lti.microlocal_steps(lti.load("scan.h5")), "steps.png")
    """
    one = {name: values[index].float().cpu().numpy() for name, values in steps._asdict().items()}
    rows = [
        [
            (f"{number} {name}", one[name] / max(one[name].max(), 1e-30))
            for number, name in ((1, "reconstruction"), (7, "support"), (8, "boundary"))
        ]
    ]
    for number, name in enumerate(("moduli", "opened", "binary", "guess", "wavefront"), 2):
        rows.append(
            [(f"{number} {name}, {angle:g}°", band) for angle, band in zip(ORIENTATIONS_DEG, one[name], strict=True)]
        )
    save_sheet(rows, Path(path), side=160, greys=(0, 1), force=force)


def _painted(images: np.ndarray, curves: list[tuple[np.ndarray, tuple[int, int, int]]]) -> np.ndarray:
    picture = np.repeat(grey(images, *display_range(images))[..., None], 3, -1)
    for curve, colour in curves:
        extra = max(images.shape[-2:]) // 400
        picture[binary_dilation(curve, iterations=extra, axes=(-2, -1)) if extra else curve] = colour
    return picture
