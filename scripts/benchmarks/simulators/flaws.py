"""Small simulated scans, written to files with and without the faults of real ones."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import h5py
import mrcfile
import numpy as np
import tifffile
import torch

from lti.core.geometry import FanBeam, Geometry, ParallelBeam
from lti.core.grid import Grid
from lti.core.reconstruction import Reconstruction
from lti.phantoms import FAMILIES
from lti.phantoms.simulate import OVERSAMPLING, measure
from lti.pipeline.load import load
from lti.pipeline.reconstruct import reconstruct

OBJECTS = (
    *("ellipses", "polygons", "shapes", "circle-triangle", "holes", "discs", "textures", "porous", "layers"),
    *("separate-ellipses", "separate-blobs", "letters", "shepp-logan", "disc"),
)
"""Listed, so that a seed keeps its scan when lti gets a new phantom."""

FORMATS = ("integrals", "tilt series", "transmission", "counts", "counts with flats")
_NO_CAUSE = ("cause is unknown", "the image misses the data")
_DARK = 100
_ITERATIONS = 80


@dataclass
class Acquisition:
    """An object and a scanner. Flaws change what happened, or what the file says of it."""

    fine: torch.Tensor
    grid: Grid
    geometry: Geometry
    format: str
    photons: float
    seed: int
    """Of the noise."""
    stated_angles: np.ndarray
    offset_bins: float = 0.0
    on_integrals: list[Callable[[np.ndarray], np.ndarray]] = field(default_factory=list)
    on_readings: list[Callable[[np.ndarray], np.ndarray]] = field(default_factory=list)
    """Applied to the transmission, noise included."""
    on_stored: list[Callable[[np.ndarray], np.ndarray]] = field(default_factory=list)

    @classmethod
    def drawn(cls, seed: int, sizes: Sequence[int] = (40, 48, 64)) -> "Acquisition":
        """Any family of phantoms, a parallel or fan beam over 70° to 360°, and 0.2% to 3% of noise."""
        rng = np.random.default_rng(seed)
        size, name = int(rng.choice(sizes)), str(rng.choice(OBJECTS))
        fine = torch.from_numpy(FAMILIES[name](rng, OVERSAMPLING * size)).float()
        arc = float(rng.choice([70, 90, 120, 120, 150, 180, 360]))
        angles = np.arange(0, arc, rng.choice([1.5, 2, 3]) * max(1, arc / 240)) + rng.choice([0, -arc // 2, 200])
        bins, format = int(size * rng.choice([1.25, 1.5])), str(rng.choice(FORMATS))
        geometry: Geometry = ParallelBeam(angles, bins)
        if format != "tilt series" and rng.random() < 0.35:
            distance = size * rng.uniform(1.5, 4)
            geometry = FanBeam(angles, bins, 2.0, source_origin=distance, source_detector=2 * distance)
        fine *= rng.uniform(0.7, 2.5) / float(measure(fine, geometry, Grid((size, size)), 0.0, rng).scan.sinogram.max())
        return cls(fine, Grid((size, size)), geometry, format, 10 ** rng.uniform(3.2, 4.7), seed, angles)

    def flawed(self, *names: str) -> "Acquisition":
        other, rng = replace(self, on_integrals=[], on_readings=[], on_stored=[]), np.random.default_rng([self.seed, 1])
        for name in names:
            FLAWS[name](other, rng)
        return other

    def write(self, folder: Path) -> tuple[Path, dict[str, Any], np.ndarray]:
        """The file, the keywords that ``lti.load`` needs for it, and the true image."""
        rng, geometry = np.random.default_rng(self.seed), self.geometry
        shifted = geometry.replace(detector_offset=self.offset_bins * geometry.detector_spacing)
        truth, scan = measure(self.fine, shifted, self.grid, 0.0, rng)
        integrals = _changed(scan.sinogram.double().numpy(), self.on_integrals)
        readings = _changed(rng.poisson(self.photons * np.exp(-integrals)) / self.photons, self.on_readings)
        keywords: dict[str, Any] = {"size": self.grid.shape, "pixel_size": 1.0, "angles": self.stated_angles}
        if isinstance(geometry, FanBeam):
            keywords |= {k: getattr(geometry, k) for k in ("detector_spacing", "source_origin", "source_detector")}
        return self._stored(folder, readings, rng), keywords, truth.numpy()

    def outcome(self, folder: Path, **keywords: Any) -> tuple[float, Reconstruction]:
        """The error of a short run of TV on the file, and its result."""
        path, needed, truth = self.write(folder)
        result = reconstruct(load(path, **needed, **keywords), "tv", iterations=_ITERATIONS)
        return float(np.linalg.norm(result.image.numpy().squeeze() - truth) / np.linalg.norm(truth)), result

    def _stored(self, folder: Path, readings: np.ndarray, rng: np.random.Generator) -> Path:
        def counts(transmission: np.ndarray, dark: float) -> np.ndarray:
            noisy = self.photons * transmission + dark + (dark > 0) * rng.normal(0, 1.5, transmission.shape)
            return noisy.round().clip(0, 65535).astype(np.uint16)

        logged = -np.log(np.maximum(readings, 0.5 / self.photons)).astype(np.float32)
        stored = {"transmission": readings.astype(np.float32), "counts": counts(readings, 0)}
        stored["counts with flats"] = counts(readings, _DARK)
        values = _changed(stored.get(self.format, logged), self.on_stored)
        if self.format == "integrals":
            np.savez(path := folder / "scan.npz", sinogram=values)
        elif self.format == "tilt series":
            mrcfile.write(path := folder / "scan.mrc", np.nan_to_num(values)[:, None], overwrite=True)
        elif self.format == "counts with flats":
            flats = rng.poisson(self.photons, (20, 1, values.shape[1])) / self.photons
            with h5py.File(path := folder / "scan.h5", "w") as file:
                file["exchange/data"], file["exchange/data_white"] = values[:, None], counts(flats, _DARK)
                file["exchange/data_dark"], file["exchange/theta"] = counts(0 * flats, _DARK), self.stated_angles
        else:
            tifffile.imwrite(path := folder / "scan.tif", values)
        return path


def _changed(values: np.ndarray, changes: Sequence[Callable[[np.ndarray], np.ndarray]]) -> np.ndarray:
    for change in changes:
        values = change(values)
    return values


def _setting(where: Any, value: Any) -> Callable[[np.ndarray], np.ndarray]:
    def change(values: np.ndarray) -> np.ndarray:
        values = values.copy()
        values[where] = value
        return values

    return change


def _some_rays(scan: Acquisition, rng: np.random.Generator, most: int) -> tuple[np.ndarray, ...]:
    count = rng.integers(2, most)
    return tuple(rng.integers(0, side, count) for side in scan.geometry.shape)


def _blocked(scan: Acquisition, rng: np.random.Generator) -> None:
    views = scan.geometry.shape[0]
    first = rng.integers(views - 2)
    scan.on_integrals.append(_setting(slice(first, first + rng.integers(1, views // 4)), rng.uniform(7, 15)))


def _blank(scan: Acquisition, rng: np.random.Generator) -> None:
    chosen = rng.integers(0, scan.geometry.shape[0], 3)
    (scan.on_integrals if rng.random() < 0.5 else scan.on_stored).append(_setting(chosen, 0))


def _zingers(scan: Acquisition, rng: np.random.Generator) -> None:
    rays = _some_rays(scan, rng, 30)
    scan.on_readings.append(_setting(rays, rng.uniform(1.3, 6, len(rays[0]))))


def _dead_columns(scan: Acquisition, rng: np.random.Generator) -> None:
    columns = rng.integers(0, scan.geometry.shape[1], rng.integers(1, 4))
    (scan.on_readings if rng.random() < 0.5 else scan.on_stored).append(_setting((slice(None), columns), 0))


def _nans(scan: Acquisition, rng: np.random.Generator) -> None:
    change = _setting(_some_rays(scan, rng, 10), np.nan)
    scan.on_stored.append(lambda values: change(values.astype(np.float32)))


def _metal(scan: Acquisition, rng: np.random.Generator) -> None:
    x, y = scan.grid.refined(OVERSAMPLING).coordinates()
    pin = np.hypot(x - rng.uniform(-8, 8), y - rng.uniform(-8, 8)) < rng.uniform(2, 4)
    scan.fine = scan.fine + torch.from_numpy(pin) * 4.0


def _raised_air(scan: Acquisition, rng: np.random.Generator) -> None:
    level = 10 ** rng.uniform(-2, 0) * rng.choice([1, 1, -0.2])
    scan.on_integrals.append(lambda values: values + level)


def _drift(scan: Acquisition, rng: np.random.Generator) -> None:
    views = scan.geometry.shape[0]
    levels = np.linspace(0, 1, views) if rng.random() < 0.5 else rng.random(views)
    levels *= 10 ** rng.uniform(-1.7, -0.4)
    scan.on_integrals.append(lambda values: values + levels[:, None])


def _off_centre(scan: Acquisition, rng: np.random.Generator) -> None:
    scan.offset_bins = rng.uniform(0.5, 7) * rng.choice([-1, 1])


def _lost_sign(scan: Acquisition, rng: np.random.Generator) -> None:
    scan.photons, is_shifted = 45000, scan.format == "counts" and rng.random() < 0.5
    shift = np.uint16(32768 * is_shifted)
    scan.on_stored.append(lambda values: (values - shift).view(np.int16) if values.dtype == np.uint16 else values)


def _reversed(scan: Acquisition, rng: np.random.Generator) -> None:
    """No data can show this in a parallel beam, whose image is then a mirror image."""
    if isinstance(scan.geometry, FanBeam):
        scan.stated_angles = -scan.stated_angles


def _out_of_order(scan: Acquisition, rng: np.random.Generator) -> None:
    views = np.arange(scan.geometry.shape[0])
    order = np.argsort(np.abs(views - views.mean() - 0.1)) if rng.random() < 0.6 else np.argsort(views.astype(str))
    scan.on_readings.append(lambda values: values[order])


def _radians(scan: Acquisition, rng: np.random.Generator) -> None:
    scan.stated_angles = np.deg2rad(scan.stated_angles + 360 * rng.integers(5, 50))


def _jitter(scan: Acquisition, rng: np.random.Generator) -> None:
    shifts = rng.integers(-3, 4, scan.geometry.shape[0])
    scan.on_readings.append(lambda values: np.stack([np.roll(v, s) for v, s in zip(values, shifts, strict=True)]))


FLAWS: dict[str, Callable[[Acquisition, np.random.Generator], None]] = {
    "blocked views": _blocked,
    "blank views": _blank,
    "zingers": _zingers,
    "dead columns": _dead_columns,
    "NaNs": _nans,
    "metal": _metal,
    "raised air": _raised_air,
    "drift": _drift,
    "off centre": _off_centre,
    "lost sign": _lost_sign,
    "reversed": _reversed,
    "out of order": _out_of_order,
    "radians": _radians,
    "jitter": _jitter,
}


def has_a_wrong_cause(warnings: Sequence[str], faults: Sequence[str], causes: Mapping[str, set[str]]) -> bool:
    """``causes`` has words of a warning, and the faults for which they are true. A warning may also name none."""
    named = (warning for warning in warnings if not any(words in warning for words in _NO_CAUSE))
    return any(not any(words in each and true & set(faults) for words, true in causes.items()) for each in named)
