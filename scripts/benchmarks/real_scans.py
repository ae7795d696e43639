"""Real raw scans, cut to an arc before they are loaded, as a user would bring them.

The figure is √(1 − r²) against FDK of the whole scan, in the middle of the field, after a blur of 0.7 pixels and the
best shift. Cone scans are binned by 2, and the molar and the walnut keep every second view. TV is 3D, with its
automatic weight and 120 iterations. Pictures go to runs/real_scans.
"""

import tempfile
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, shift
from scipy.optimize import minimize

from lti.core.scan import Scan
from lti.io.clinical import data_folder
from lti.pipeline.load import load
from lti.pipeline.reconstruct import make_plan, reconstruct
from lti.report.sheet import save_sheet

_PICTURES = Path("runs/real_scans")
_STARTS_DEG = (10, 55)
"""Past the first view."""
_SPARSE_VIEWS = 20


class RealScan(NamedTuple):
    path: str
    keywords: dict[str, Any]
    view_step: int = 1
    rows: slice = slice(None)


def _cone(source_origin: float, source_detector: float, spacing: float, binning: int = 2) -> dict[str, Any]:
    lengths = {"source_origin": source_origin, "source_detector": source_detector, "detector_spacing": spacing}
    return {"geometry": "cone", "bin": binning, **lengths}


SCANS = {
    "molar": RealScan("raw_scans/molar.npz", _cone(490, 980, 2), 2),
    "cylinder": RealScan("raw_scans/cylinder.npz", _cone(308.7, 457.7, 0.7405) | {"axes": "angle,detector,slice"}),
    "wire": RealScan("raw_scans/wire.npz", {}, rows=slice(48, 88)),
    "walnut": RealScan("walnut_cone/walnut_cone.npz", _cone(210.66, 553.74, 0.4), 2),
}


def run(
    names: Sequence[str] = tuple(SCANS), arcs: Sequence[int] = (60, 90, 120), model: Any = None
) -> Iterator[dict[str, Any]]:
    _PICTURES.mkdir(parents=True, exist_ok=True)
    cuts = {f"{arc}° from {start}°": (start, arc) for arc in arcs for start in _STARTS_DEG}
    for name in names:
        truth, pictures = reconstruct(cut_scan(name), "fbp").image.numpy(), []
        for cut in (*cuts, f"{_SPARSE_VIEWS} views all round"):
            scan = cut_scan(name, *cuts[cut]) if cut in cuts else cut_scan(name, views=_SPARSE_VIEWS)
            results = {
                "tv": reconstruct(scan, "tv", volume=True, iterations=120),
                "cascade": reconstruct(scan, "cascade", model=model),
            }
            plan = make_plan(scan, "auto", None, model, {})  # It runs one of the two.
            errors = {method: error_against(truth, result.image.numpy()) for method, result in results.items()}
            row = {"scan": name, "cut": cut, **errors, "auto took": plan.method}
            yield row | {"over the better": errors[plan.method] / min(errors.values()), "warnings": len(plan.warnings)}
            shown = {"all views": truth} | {f"{m}, {cut}": result.image.numpy() for m, result in results.items()}
            pictures.append([(label, volume[len(volume) // 2]) for label, volume in shown.items()])
        rows = [list(chain(*pictures[first : first + 2])) for first in range(0, len(pictures), 2)]
        save_sheet(rows, _PICTURES / f"{name}.png", 200, force=True)


def cut_scan(name: str, start_deg: float = 0, arc_deg: float | None = None, views: int | None = None) -> Scan:
    """Loaded from a file that holds nothing but that arc, or so many views spread over the scan, or all of it."""
    real = SCANS[name]
    with np.load(data_folder() / real.path, allow_pickle=False) as file:
        arrays = {key: file[key] if key == "angles_deg" else file[key][:, real.rows] for key in file}
    past_start = arrays["angles_deg"] - arrays["angles_deg"][0] - start_deg
    kept = np.linspace(0, len(past_start), views or len(past_start), endpoint=False).astype(int)
    if arc_deg is not None:
        kept = np.flatnonzero((past_start > -1e-3) & (past_start < arc_deg + 1e-3))[:: real.view_step]
    arrays |= {key: arrays[key][kept] for key in ("projections", "angles_deg")}
    arrays["angles_deg"] = arrays["angles_deg"] * (-1 if name == "cylinder" else 1)  # Its axis is horizontal.
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "scan.npz", **arrays)
        return load(path, **real.keywords)


def error_against(truth: np.ndarray, volume: np.ndarray) -> float:
    """An arc alone may place the axis a little differently, which moves the whole image."""
    truth, volume = (gaussian_filter(values[len(values) // 6 : -len(values) // 6], 0.7) for values in (truth, volume))
    y, x = np.ogrid[-1 : 1 : truth.shape[1] * 1j, -1 : 1 : truth.shape[2] * 1j]  # type: ignore[misc]
    inside, step = np.hypot(x, y) < 0.9, max(1, len(truth) // 16)

    def error(move: np.ndarray) -> float:
        moved = np.stack([shift(plane, move, order=3, mode="nearest") for plane in volume[::step]])
        return float(np.sqrt(1 - np.corrcoef(moved[:, inside].ravel(), truth[::step, inside].ravel())[0, 1] ** 2))

    simplex = {"initial_simplex": [[0, 0], [0.7, 0], [0, 0.7]], "xatol": 0.05, "fatol": 1e-3}
    return float(minimize(error, np.zeros(2), method="Nelder-Mead", options=simplex).fun)
