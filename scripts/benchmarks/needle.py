"""The real needle, aligned by lti and by ETSpy (StackReg or phase correlation, then its centre-of-mass axis).

Seconds run from the file to the whole aligned stack. Each stack is binned by 2 both ways, and `tv` reconstructs every
fourth slice. The withheld error is that of every fourth view, predicted from the others. lti also evens out the views'
gains, so ETSpy's stack is scored with that too.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lti.calibration.readings.air import lower_ends
from lti.core.geometry import ParallelBeam
from lti.core.scan import Scan
from lti.io.clinical import data_folder
from lti.operators.radon import Radon
from lti.pipeline.load import load
from lti.pipeline.reconstruct import reconstruct

_SEEN_ROWS = slice(16, -16)

Aligned = tuple[np.ndarray, np.ndarray | None]
"""Values ``[slice, view, bin]``, and their weights."""


def run() -> Iterator[dict[str, Any]]:
    path = data_folder() / "needle/HAADF.mrc"
    angles = np.loadtxt(path.with_suffix(".rawtlt"))
    aligners: dict[str, Callable[[Path], Aligned]] = {"lti": _own}
    if find_spec("etspy"):
        import etspy.api  # noqa: F401 - its start-up is not timed

        aligners |= {f"ETSpy {method}": partial(_etspy, method=method) for method in ("StackReg", "PC")}
    for name, align in aligners.items():
        began = time.process_time()
        values, weights = align(path)
        seconds = time.process_time() - began
        is_seen = None if weights is None else _binned(weights > 0) == 1
        yield {"aligned by": name, "seconds": seconds, **_scores(_binned(values), is_seen, angles)}
        if name == "ETSpy StackReg":
            masses = values[_SEEN_ROWS].sum((0, 2))[:, None]
            yield {"aligned by": f"{name}, gains evened", **_scores(_binned(values / masses), None, angles)}


def _own(path: Path) -> Aligned:
    scan = load(path)
    return scan.sinogram.numpy(), None if scan.weights is None else scan.weights.numpy()


def _etspy(path: Path, method: str) -> Aligned:
    import etspy.api

    values = etspy.api.load(path).stack_register(method).tilt_align("CoM").data.transpose(2, 0, 1)
    return values - lower_ends(values)[:, None], None


def _binned(values: np.ndarray) -> np.ndarray:
    rows, views, bins = values.shape
    return values.reshape(rows // 2, 2, views, bins // 2, 2).mean((1, 4), dtype=np.float32)[2::4]


def _scores(values: np.ndarray, weights: np.ndarray | None, angles_deg: np.ndarray) -> dict[str, float]:
    scan = Scan(values, ParallelBeam(angles_deg, values.shape[-1]), weights=weights)
    is_withheld = np.arange(len(angles_deg)) % 4 == 2
    rest, withheld = (
        reconstruct(scan.views(np.flatnonzero(~is_withheld)), "tv"),
        scan.views(np.flatnonzero(is_withheld)),
    )
    known = torch.ones(()) if withheld.weights is None else withheld.weights
    miss = known * (Radon(withheld.geometry, rest.grid)(rest.image) - withheld.sinogram)
    return {
        "residual %": 100 * reconstruct(scan, "tv").residual,
        "withheld error %": 100 * float(miss.norm() / (known * withheld.sinogram).norm()),
    }
