"""Small simulated scans in every geometry, from scanners whose pose or response is not as stated."""

import tempfile
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

import mrcfile
import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter, maximum_filter
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation
from torch import Tensor

from lti.core.cone_beam import ConeBeam
from lti.core.geometry import FanBeam, Geometry, ParallelBeam
from lti.core.geometry3d import Geometry3D
from lti.core.grid import Grid
from lti.core.scan import Scan
from lti.core.vector_geometry import VectorGeometry
from lti.phantoms import FAMILIES
from lti.phantoms.simulate import OVERSAMPLING, measure, measure_volume
from lti.phantoms.solids import SOLIDS
from lti.phantoms.space import lattice
from lti.phantoms.specimens import outline_mask
from lti.pipeline.load import calibrate, load
from scripts.benchmarks.simulators.flaws import OBJECTS

_ANYWHERE = ("offset", "drift", "exposure", "rings")
FAULTS = {
    "parallel": (*_ANYWHERE, "hardening", "step", "posts", "spots"),
    "fan": (*_ANYWHERE, "hardening", "sense", "posts", "spots", "distance"),
    "cone": (*_ANYWHERE, "hardening", "sense", "roll", "posts", "spots", "distance", "jumps"),
    "laminography": (*_ANYWHERE, "sense", "roll", "tilt"),
    "tomosynthesis": ("exposure", "jumps"),
    "tilt series": ("jumps", "roll", "bar"),
}
"""The faults that are drawn for each kind of scanner."""
_FLAT_KINDS = ("laminography", "tomosynthesis", "tilt series")
_REDRAWN = 10**7


@dataclass(frozen=True)
class Scanner:
    """The geometry is the stated one. ``fine`` is the object, with twice the pixels of ``grid`` a side."""

    kind: str
    geometry: Geometry
    grid: Grid
    fine: Tensor
    photons: float
    seed: int

    @classmethod
    def drawn(cls, seed: int, kind: str | None = None) -> "Scanner":
        """A third have a low dose."""
        rng, kind = np.random.default_rng(seed), kind or list(FAULTS)[seed % len(FAULTS)]
        geometry, grid = _geometry(rng, kind)
        if grid.ndim == 2:
            fine = torch.from_numpy(FAMILIES[str(rng.choice(OBJECTS))](rng, OVERSAMPLING * grid.shape[0]))
        else:
            points, fine = lattice(grid.refined(OVERSAMPLING).shape, 1 / OVERSAMPLING), torch.zeros(2)
            while not fine.std() > 0.1:
                fine = SOLIDS[str(rng.choice(["grains", "foams", "pores", "fibres", "membranes"]))](rng, points)
            fine = fine + rng.uniform(0.2, 1.5) if kind in _FLAT_KINDS else fine * outline_mask(rng, points)
        low = (1.5, 2.3) if kind == "tilt series" else (2.3, 3)
        photons = 10 ** rng.uniform(*(low if rng.random() < 1 / 3 else (3, 4.7)))
        scanner = cls(kind, geometry, grid, fine.float(), photons, seed)
        truth, integrals = scanner._measured(geometry)
        if np.ptp(scanner._scored(truth)) < 1e-4 * truth.max():  # Nothing correlates with a constant.
            return cls.drawn(seed + _REDRAWN, kind)
        peak = float(integrals.max())
        return replace(scanner, fine=scanner.fine * rng.uniform(0.9, 2.2) / peak)

    @property
    def thickness(self) -> int | None:
        return min(self.grid.shape) if self.kind in _FLAT_KINDS else None

    def scanned(self, faults: Collection[str] = (), corrects: bool = True) -> tuple[Scan, np.ndarray]:
        """The scan as it is loaded, and the truth. A tilt series is converted even if nothing ``corrects`` it."""
        rng = np.random.default_rng([self.seed, 1])
        truth, integrals = self._measured(_posed(self.geometry, faults, rng))
        if "drift" in faults and not self.geometry.couples_rows:
            integrals = _shifted(integrals, _drift(integrals.shape[-2], rng)[:, 0])
        if "posts" in faults:
            integrals = integrals + _posts(self.geometry, rng)
        counts = np.random.default_rng(self.seed).poisson(self.photons * _transmission(integrals, faults, rng))
        if self.kind != "tilt series":
            values = -np.log(np.maximum(counts, 0.5) / self.photons).astype(np.float32)
            return calibrate(Scan(values, self.geometry, self.grid), values="integrals", mend=corrects), truth
        with tempfile.TemporaryDirectory() as folder:
            mrcfile.write(path := Path(folder) / "series.mrc", counts.swapaxes(0, 1).astype(np.float32))
            scan = load(
                path, angles=self.geometry.angles_deg, size=self.grid.shape[1:], pixel_size=1.0, align=corrects and None
            )
        return scan, truth

    def error(self, image: np.ndarray, truth: np.ndarray) -> float:
        """√(1 − r²) after the best shift, since the data of a moving object do not place it."""
        if image.size != truth.size:  # Its axes were misread.
            return 1.0
        image, scored = image.reshape(truth.shape), self._scored(truth).ravel()
        if not np.ptp(image):
            return 1.0
        spectrum, frequencies = np.fft.fftn(image), np.meshgrid(*map(np.fft.fftfreq, image.shape), indexing="ij")

        def after(shift: np.ndarray) -> float:
            moved = np.fft.ifftn(spectrum * np.exp(-2j * np.pi * np.tensordot(shift, frequencies, 1))).real
            return float(np.sqrt(1 - np.corrcoef(self._scored(moved).ravel(), scored)[0, 1].clip(0) ** 2))

        simplex = np.vstack([np.zeros(truth.ndim), np.eye(truth.ndim)])
        options = {"initial_simplex": simplex, "xatol": 0.05, "fatol": 1e-3}
        return float(minimize(after, simplex[0], method="Nelder-Mead", options=options).fun)

    def _scored(self, volume: np.ndarray) -> np.ndarray:
        """Of a slab, the middle."""
        part = []
        for axis, side in enumerate(volume.shape):
            rim = side // 2 - 11 if self.kind in _FLAT_KINDS and side > 24 else 3 * (volume.ndim == 3 and not axis)
            part.append(slice(rim, side - rim))
        return volume[*part]

    def _measured(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(geometry, Geometry3D):
            truth, integrals = measure_volume(self.fine, geometry, self.grid)
            return truth.numpy(), integrals.double().numpy()
        truth, scan = measure(self.fine, geometry, self.grid, 0.0, np.random.default_rng(0))
        return truth.numpy(), scan.sinogram.double().numpy()


def _geometry(rng: Generator, kind: str) -> tuple[Geometry, Grid]:
    arc = float(rng.choice([90, 120, 120, 180, 360]))
    angles, distance = np.linspace(0, arc, int(rng.integers(36, 61)), False) - arc / 2, rng.uniform(2, 4)
    if kind == "parallel":
        return ParallelBeam(angles, 72), Grid((56, 56))
    if kind == "fan":
        return FanBeam(angles, 80, 2.0, source_origin=56 * distance, source_detector=112 * distance), Grid((56, 56))
    if kind == "cone":
        cone = ConeBeam(angles, (28, 52), 2.0, source_origin=36 * distance, source_detector=72 * distance)
        return cone, Grid((16, 36, 36))
    if kind == "laminography":
        turn, tilt = np.linspace(0, 360, len(angles), False), rng.uniform(28, 45)
        return VectorGeometry.laminography(turn, (24, 36), tilt_deg=tilt), Grid((10, 84, 84))
    if kind == "tomosynthesis":
        sweep = np.linspace(-1, 1, int(rng.integers(11, 26))) * rng.uniform(12, 25)
        lengths = {"source_origin": 100 * distance, "source_detector": 100 * distance + 12}
        return VectorGeometry.tomosynthesis(sweep, (32, 44), detector="moving", **lengths), Grid((12, 44, 60))  # type: ignore[arg-type]
    return VectorGeometry.laminography(np.arange(-60, 61, 3), (32, 48), tilt_deg=0), Grid((32, 12, 128))


def _posed(geometry: Geometry, faults: Collection[str], rng: Generator) -> Geometry:
    """The true geometry. It is built apart from the code that fits it."""

    def size(low: float, high: float) -> float:
        return rng.uniform(low, high) * rng.choice([-1, 1])

    if "sense" in faults:
        geometry = geometry.at_angles(-geometry.angles_deg)
    if "step" in faults:
        geometry = geometry.at_angles(geometry.angles_deg * (1 + size(0.03, 0.08)))
    if "uneven" in faults:  # The stage takes a while to reach its speed.
        lag = np.exp(-np.linspace(0, rng.uniform(5, 9), len(geometry.angles_deg)))
        geometry = geometry.at_angles(geometry.angles_deg + size(12, 20) * (lag - lag[len(lag) // 2]))
    if "distance" in faults:  # The magnification stays, as no data show it.
        factor, lengths = rng.uniform(1.4, 1.8) ** rng.choice([-1, 1]), geometry.parameters()
        geometry = geometry.replace(**{name: factor * lengths[name] for name in ("source_origin", "source_detector")})
    offset = size(1, 4) * ("offset" in faults)
    if not isinstance(geometry, Geometry3D):
        return geometry.shifted(offset * geometry.detector_spacing)
    sources, centres, across, down = geometry.frames.copy()
    roll = np.deg2rad(size(1.5, 4)) * ("roll" in faults)
    across, down = np.cos(roll) * across + np.sin(roll) * down, np.cos(roll) * down - np.sin(roll) * across
    shifts = np.array([offset, 0]) + _drift(len(centres), rng) * ("drift" in faults)
    shifts = shifts + rng.normal(0, rng.uniform(0.7, 2), shifts.shape) * ("jumps" in faults)
    centres = centres + shifts[:, :1] * across + shifts[:, 1:] * down
    hinges = geometry.frames[2] / geometry.detector_spacing
    tilt = Rotation.from_rotvec(size(2, 10) * ("tilt" in faults) * hinges, degrees=True)
    vectors = np.hstack([tilt.apply(part) for part in (sources, centres, across, down)])
    return VectorGeometry(vectors, geometry.detector_shape, geometry.beam)


def _drift(count: int, rng: Generator) -> np.ndarray:
    """``[view, 2]`` in pixels, as of a tube that warms up."""
    warmth = 1 - np.exp(-np.linspace(0, rng.uniform(0.5, 3), count))
    return np.outer(warmth / warmth[-1] - 0.5, rng.uniform(1.5, 3.5, 2) * rng.choice([-1, 1], 2))


def _posts(geometry: Geometry, rng: Generator) -> np.ndarray:
    """``[view, bin]``: the shadows of two upright posts, which turn with the sample far outside the field."""
    places = np.linspace(-1, 1, geometry.detector_count)
    turns = np.deg2rad(geometry.angles_deg - rng.choice(geometry.angles_deg))
    distance, radius, density = rng.uniform(4, 8), rng.uniform(0.1, 1.5), rng.uniform(0.5, 6)
    beside = (places - side * distance * np.sin(turns)[:, None] for side in (-1, 1))
    return density * np.sum([np.sqrt((1 - (each / radius) ** 2).clip(0)) for each in beside], 0)


def _shifted(sinogram: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    phases = np.exp(2j * np.pi * np.outer(shifts, np.fft.rfftfreq(sinogram.shape[1])))
    return np.fft.irfft(np.fft.rfft(sinogram) * phases, sinogram.shape[1])


def _transmission(integrals: np.ndarray, faults: Collection[str], rng: Generator) -> np.ndarray:
    views, bins = integrals.shape[-2:]
    passed = np.exp(-integrals)
    if "hardening" in faults:  # Two lines in the spectrum, and a little scatter.
        spread = rng.uniform(0.5, 0.75)
        passed = (np.exp(-(1 + spread) * integrals) + np.exp(-(1 - spread) * integrals)) / 2
        passed += 0.02 * (gaussian_filter(passed, bins / 6, axes=-1) - passed)
    if "exposure" in faults:
        passed = passed * np.exp(rng.normal(0, rng.uniform(0.02, 0.08), (views, 1)))
    if "rings" in faults:
        pixels = (*integrals.shape[:-2], 1, bins)
        passed = passed * (
            1 + rng.normal(0, rng.uniform(0.04, 0.1), pixels) * (rng.random(pixels) < rng.uniform(0.1, 0.3))
        )
    if "spots" in faults:  # Stray photons that light several pixels of the scintillator.
        hits = rng.random(passed.shape) < rng.uniform(0.001, 0.003)
        spread = maximum_filter(hits * rng.uniform(0.5, 3, passed.shape), (3, 1, 3)[-passed.ndim :])
        passed = passed + spread
    if "bar" in faults:
        count = int(rng.integers(3, 7))
        widths = np.r_[np.zeros(views - count), np.linspace(0.15, rng.uniform(0.3, 0.6), count)] * bins
        passed = passed * np.where(np.arange(bins) < widths[:, None], 0.02, 1)
    return passed
