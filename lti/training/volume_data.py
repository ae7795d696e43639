"""The stream that trains a volumetric cascade: slices and blocks, whole shapes and detail, sheets and supports."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from lti.core.geometry import Geometry, ParallelBeam
from lti.core.grid import Grid
from lti.core.scan import Constraints, Scan
from lti.io.clinical import Split
from lti.io.training_volumes import FURTHER_VOLUMES, TRAINING_VOLUMES, UNSEEN_VOLUMES, WHOLE_OBJECTS, public_volume
from lti.methods.cascade.replay import TrainingBatch
from lti.phantoms.canvas import log_uniform
from lti.phantoms.parts import parts, with_inserts
from lti.phantoms.references import reference_for
from lti.phantoms.residual_faults import counted, with_gaps, with_residual_faults
from lti.phantoms.scanners import Scanners
from lti.phantoms.scanners3d import cone_scanner, plate_scanner
from lti.phantoms.simulate import OVERSAMPLING, measure, measure_volume
from lti.phantoms.solids import SOLIDS, Solid
from lti.phantoms.space import lattice
from lti.phantoms.specimens import RealVolumes, WholeVolumes, extruded, outline_mask, regraded, textured
from lti.problem.pedestal import without_pedestal
from lti.problem.problem import Problem
from lti.training.data import PhantomData

_COARSENING = (1.4, 2.85)
"""What one level of the pyramid can span."""
_LARGEST_SIDE = 640
"""Of the images that a detail batch stands for. Those have as many views, and so sparser ones and noisier pixels."""
_PLATES_AMONG_3D = 0.55
_COMPACT = ("parts", "whole")
_CLEAN = (1e-4, 1.5e-3)
"""Of the largest line integral."""
_WEIGHED_SHARE = 0.4
"""Of the scans with counts. Calibration weighs their rays only where photons are short."""
_GIVING_UP = 0.3
"""The chance that another solid is tried after one that gave an empty slice."""
_NOISIEST_SHEET = 2.0
"""The noise's deviation over that of a view's structure."""


class VolumeData(PhantomData):
    """A batch is unrelated slices of ``families``, or else one block of a solid (name: share).

    The solid ``volumes`` is the public real volumes, and ``extruded`` is a slice of ``families`` drawn out along the
    axis. The shares say how often a batch is a block, teaches detail stages, has a support, is signed, has heavy noise,
    or stands in the wider grid that an oblique wedge is turned upright on; and how often a block is a sheet wider than
    the detector, has its slices so far apart that they are not linked, or is seen by a 3D scanner. ``faint_share`` of
    the sheets and plates are faint structure on a pedestal, and ``faulty_share`` of the blocks have the mild faults
    that calibration leaves. The solid ``whole`` is a real object within its own outline, and ``parts`` is machined.
    The last shares are those of objects with dense inserts, and of batches with a reference, with nearly no noise,
    with the noise of counts, and with gaps in the rays. A block has ``block_depth`` slices of one
    object, or on a GPU of each of ``gpu_factor`` objects.
    """

    def __init__(
        self,
        families: Mapping[str, float],
        scanners: Scanners,
        solids: Mapping[str, float] | None = None,
        block_share: float = 0.55,
        detail_share: float = 0.33,
        sheet_share: float = 0.17,
        support_share: float = 0.12,
        signed_share: float = 0.1,
        heavy_noise_share: float = 0.08,
        block_sizes: Sequence[int] = (64, 96, 96, 128),
        turned_share: float = 0.08,
        unlinked_share: float = 0.1,
        scanner3d_share: float = 0.0,
        faint_share: float = 0.0,
        faulty_share: float = 0.0,
        insert_share: float = 0.0,
        reference_share: float = 0.0,
        clean_share: float = 0.0,
        counted_share: float = 0.0,
        gap_share: float = 0.0,
        block_depth: int | None = None,
        further_volumes: bool = False,
        **keywords: Any,
    ) -> None:
        super().__init__(families, scanners, **keywords)
        self.solid_shares = {name: share for name, share in (solids or {}).items() if share > 0}
        self.block_share = block_share if self.solid_shares else 0.0
        self.detail_share, self.sheet_share, self.support_share = detail_share, sheet_share, support_share
        self.signed_share, self.heavy_noise_share, self.block_sizes = signed_share, heavy_noise_share, block_sizes
        self.turned_share, self.unlinked_share = turned_share, unlinked_share
        self.scanner3d_share, self.faint_share, self.faulty_share = scanner3d_share, faint_share, faulty_share
        self.insert_share, self.reference_share, self.clean_share = insert_share, reference_share, clean_share
        self.counted_share, self.gap_share, self.block_depth = counted_share, gap_share, block_depth or self.batch_size
        self._large_size, self._objects_a_block = 2 * max(self.sizes), 1
        self._solids: dict[Split, dict[str, Solid]] = {split: {**SOLIDS, "parts": parts} for split in self.families}
        if {"volumes", "whole"} & set(self.solid_shares):
            seen, unseen = (
                {name: torch.from_numpy(public_volume(name)) for name in names}
                for names in (TRAINING_VOLUMES + (FURTHER_VOLUMES if further_volumes else ()), UNSEEN_VOLUMES)
            )
            whole = WholeVolumes([seen[name] for name in WHOLE_OBJECTS if name in seen])
            self._solids["train"] |= {"volumes": RealVolumes([*seen.values()]), "whole": whole}
            self._solids["validation"] |= dict.fromkeys(("volumes", "whole"), RealVolumes([*unseen.values()]))

    def enlarged(self, factor: int) -> Self:
        alone = super().enlarged(factor)
        alone._objects_a_block *= factor
        return alone

    def example(self, split: Split, key: tuple[int, ...]) -> Any:
        batch = self._example(split, key)
        rng = self.random_stream(split, (*key, 2))
        if rng.random() < self.reference_share:
            return batch._replace(reference=reference_for(rng, batch.truth))
        return batch

    def _example(self, split: Split, key: tuple[int, ...]) -> TrainingBatch:
        rng = self.random_stream(split, key)
        is_block, is_detail = rng.random() < self.block_share, rng.random() < self.detail_share
        if is_block and not is_detail and self.scanner3d_share and rng.random() < self.scanner3d_share:
            return self._example_3d(rng, split)
        is_sheet = is_block and rng.random() < self.sheet_share
        signed = rng.random() < (3 * self.signed_share if is_sheet else self.signed_share / 2)
        size = int(rng.choice(self.block_sizes if is_block else self.sizes))
        if is_detail and is_block:
            size = max(size, int(np.median(self.block_sizes)))
        elif is_detail:
            size = self._large_size // int(rng.integers(1, 3))
        enlargement = log_uniform(rng, 1, _LARGEST_SIDE / size) if is_detail else 1.0
        geometry, linked, support = self._geometry(rng, size, enlargement), False, None
        if is_block:
            shape = (size, size)
            if is_sheet:
                geometry, shape = _sheet_scanner(rng, geometry, size)
            fine, linked, support = self._block(rng, split, shape, is_sheet, signed)
        else:
            fine = self._slices(rng, split, size, signed, is_detail)

        if not is_sheet and rng.random() < self.turned_share:
            fine, support = _in_turned_grid(rng, fine)

        grid = Grid((fine.shape[-2] // OVERSAMPLING, fine.shape[-1] // OVERSAMPLING))
        truth, clean = measure(fine, geometry, grid, 0.0, rng, int(rng.integers(1, 3)))
        if support is None and not is_sheet and rng.random() < self.support_share:
            support = _outline_of(rng, truth)
        sinogram, weights = self._measured(rng, clean.sinogram, linked, signed, enlargement**0.5, is_sheet)
        scan = Scan(sinogram, geometry, weights=weights, constraints=Constraints(support, signed, linked))
        problem, levels = Problem.of(scan, grid, shared_levels=linked), coarsenings(rng, size)[: 2 * is_detail]
        return training_batch(truth, problem, *levels)._replace(objects=self._objects_a_block)

    def _example_3d(self, rng: Generator, split: Split) -> TrainingBatch:
        is_plate, size = rng.random() < _PLATES_AMONG_3D, int(min(self.block_sizes))
        angles = self.scanners.geometry(rng, size).angles_deg
        angles = _thinned(angles, int(rng.integers(30, 70)))
        geometry, shape = plate_scanner(rng) if is_plate else cone_scanner(rng, angles, size)
        points = lattice(Grid(shape).refined(OVERSAMPLING).shape, 1 / OVERSAMPLING)
        fine = self._material(rng, split, points, is_plate, *self._kind(rng, split, is_plate))
        while not fine.std() > 0.02 * fine.mean():
            fine = self._material(rng, split, points, is_plate, *self._kind(rng, split, is_plate))
        fine = self._on_pedestal(rng, fine) * _plate_mask(rng, points) if is_plate else fine
        truth, clean = measure_volume(fine, geometry, Grid(shape))
        sinogram, weights = self._measured(rng, clean, True, False, 1, is_plate)
        return training_batch(truth, Problem.of(Scan(sinogram, geometry, weights=weights), Grid(shape)))

    def _geometry(self, rng: Generator, size: int, enlargement: float) -> Geometry:
        geometry = self.scanners.geometry(rng, size)
        views = len(geometry.angles_deg)
        kept = max(min(views, 16), round(views / enlargement))
        return geometry.replace(angles_deg=_thinned(geometry.angles_deg, kept))

    def _slices(self, rng: Generator, split: Split, size: int, signed: bool, is_detail: bool) -> Tensor:
        count = max(1, self.batch_size // 4) if size == self._large_size else self.batch_size
        fine = self.objects(rng, split, OVERSAMPLING * size, count)
        if is_detail and rng.random() < 0.5:  # As they look in an image twice as large.
            top, left = rng.integers(size // 4, 3 * size // 4, 2)
            part = interpolate(fine[None, :, top : top + size, left : left + size], scale_factor=2, mode="bicubic")[0]
            zoomed = part.clamp_min(0) * outline_mask(rng, lattice((1, *fine.shape[-2:]), 1 / OVERSAMPLING))
            fine = zoomed.where(zoomed.amax((-2, -1), keepdim=True) > 0.1, fine)
        return fine - rng.uniform(0.3, 1.5) * fine.roll(1, 0).mT if signed else fine

    def _block(
        self, rng: Generator, split: Split, shape: tuple[int, int], is_sheet: bool, signed: bool
    ) -> tuple[Tensor, bool, Tensor | None]:
        """The objects, whether they are linked, and a sheet's support."""
        # Coarse levels see a volume's slices closer together than their pixels. Far apart, they are single slices.
        step = rng.choice([1.0, log_uniform(rng, 0.25, 1), log_uniform(rng, 1, 2.5)], p=[0.73, 0.16, 0.11])
        step = 9.0 if rng.random() < self.unlinked_share else step
        depth = self.block_depth if step < 3 else self.batch_size // self._objects_a_block
        points = lattice((depth, *(OVERSAMPLING * side for side in shape)), 1 / OVERSAMPLING, float(step))
        objects: list[Tensor] = []
        kind = self._kind(rng, split, is_sheet or signed)
        while len(objects) < self._objects_a_block:
            values = self._material(rng, split, points, is_sheet or signed, *kind)
            if values.std((-2, -1)).min() > 0.02 * (step > 3) and values.std() > 0.02:
                objects.append(values - values.mean() if signed else values)
            elif rng.random() < _GIVING_UP:
                kind = self._kind(rng, split, is_sheet or signed)
        # They share their noise, so each gets the first one's signal.
        signals = [each.std() if is_sheet or signed else each.sum(-1).max() for each in objects]
        values = torch.cat([each * (signals[0] / signal) for each, signal in zip(objects, signals, strict=True)])
        values = values * rng.choice([-1, 1]) if signed else values
        if is_sheet:
            mask, support = _sheet(rng, points)
            return (values if signed else self._on_pedestal(rng, values)) * mask, bool(step < 3), support
        return (
            values * torch.cat([outline_mask(rng, points) for _ in objects]) if signed else values,
            bool(step < 3),
            None,
        )

    def _kind(self, rng: Generator, split: Split, fills_space: bool) -> tuple[str, bool]:
        """The name of a solid, and whether it has dense inserts."""
        shares = np.array(list(self.solid_shares.values()), float)
        name = list(self.solid_shares)[rng.choice(len(shares), p=shares / shares.sum())]
        if fills_space and name in _COMPACT:
            name = "volumes" if "volumes" in self._solids[split] else "grains"
        return name, bool(self.insert_share) and rng.random() < self.insert_share

    def _material(
        self, rng: Generator, split: Split, points: Tensor, fills_space: bool, name: str, has_inserts: bool
    ) -> Tensor:
        """In an outline unless it ``fills_space``."""
        values = self._solid(rng, split, name, points)
        if name == "parts" and rng.random() < 0.3:
            values = textured(rng, values, points)
        if name not in ("ellipsoids", "extruded", *_COMPACT):
            values = regraded(rng, values)
            values = textured(rng, values, points) if name != "volumes" and rng.random() < 0.5 else values
            values = values if fills_space else values * outline_mask(rng, points)
        if has_inserts:
            values = with_inserts(rng, values, points)
        if rng.random() < self.faulty_share / 2:  # The blur of a focal spot.
            width = OVERSAMPLING * rng.uniform(0.3, 0.9)
            values = torch.from_numpy(ndimage.gaussian_filter(values.numpy(), (width / 2, width, width)))
        return values

    def _on_pedestal(self, rng: Generator, values: Tensor) -> Tensor:
        return values + values.std() * log_uniform(rng, 1, 40) if rng.random() < self.faint_share else values

    def _solid(self, rng: Generator, split: Split, name: str, points: Tensor) -> Tensor:
        if name == "extruded":
            return extruded(rng, self.objects(rng, split, max(points.shape[1:3]), 1)[0], points)
        return self._solids[split][name](rng, points)

    def _measured(
        self, rng: Generator, clean: Tensor, linked: bool, signed: bool, factor: float, is_sheet: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The data, and the rays' weights if they differ."""
        kind, weights, peaks = rng.random(), None, clean.abs().max() if linked else clean.abs().amax((-2, -1), True)
        if kind < self.clean_share:
            noise = torch.from_numpy(rng.standard_normal(clean.shape, np.float32))
            data = clean + peaks * log_uniform(rng, *_CLEAN) * noise
        elif kind < self.clean_share + self.counted_share and not (signed or is_sheet):
            low, high = self.scanners.noise
            data, weights = counted(clean, peaks.reshape(-1, 1, 1) * log_uniform(rng, factor * low, 4 * high), rng)
            weights = weights if rng.random() < _WEIGHED_SHARE else None
        else:
            data = self._noisy(rng, clean, linked, signed, factor, is_sheet)
        if rng.random() < self.gap_share:
            weights = with_gaps(data, rng) * (1 if weights is None else weights)
        return data, weights

    def _noisy(
        self, rng: Generator, clean: Tensor, linked: bool, signed: bool, factor: float, is_sheet: bool
    ) -> Tensor:
        low, high = (factor * share for share in self.scanners.noise)
        if signed:  # Such data have lost the pedestal that noise is usually measured against.
            low, high = 5 * low, 12 * high
        elif rng.random() < self.heavy_noise_share:
            low, high = high, 5 * high
        peaks = clean.abs().max()[None] if linked else clean.abs().amax((-2, -1))
        if is_sheet and not signed:  # Against the structure, and down to a few electrons a pixel.
            peaks, low, high = clean.std(2).median().expand_as(peaks), 0.01, _NOISIEST_SHEET
        deviations = peaks * torch.tensor([log_uniform(rng, low, high) for _ in peaks])
        noisy = clean + deviations[:, None, None] * torch.from_numpy(rng.standard_normal(clean.shape, np.float32))
        if linked and rng.random() < self.faulty_share:
            return with_residual_faults(clean, noisy - clean, rng)
        if signed or is_sheet or (linked and self.faulty_share) or rng.random() >= self.scanners.flawed_share:
            return noisy
        return torch.stack([self.scanners.flawed(sinogram, rng) for sinogram in noisy])


def training_batch(truth: Tensor, problem: Problem, coarsening: float = 1, further: float = 1) -> TrainingBatch:
    problem = without_pedestal(problem)
    truth = truth.to(problem.data) / problem.attenuation
    truth = truth if problem.pedestal is None else problem.inside_support(truth - problem.pedestal)
    return TrainingBatch(truth, problem, coarsening, further)


def _thinned(angles_deg: np.ndarray, most: int) -> np.ndarray:
    """A turn that was closed stays so."""
    if len(angles_deg) <= most:
        return angles_deg
    closing = angles_deg[-1] + angles_deg[1] - angles_deg[0]
    is_closed = np.isclose(closing - angles_deg[0], (180, 360)).any()
    return np.linspace(angles_deg[0], closing if is_closed else angles_deg[-1], most, endpoint=not is_closed)


def _plate_mask(rng: Generator, points: Tensor) -> Tensor:
    """It fills its box, as when its thickness is given, or leaves the margin that an estimate would."""
    depth = points[:1, :, :1, 1].abs()
    return (2 * (depth.max() + 0.25 - rng.uniform(0, 2.5) * (rng.random() < 0.4) - depth) + 0.5).clamp(0, 1)


def coarsenings(rng: Generator, size: int) -> tuple[float, float]:
    """To the level before, and half the time to one before that, if it leaves enough pixels for whole shapes."""
    step = log_uniform(rng, *_COARSENING)
    return step, step if size / step**2 >= 32 and rng.random() < 0.5 else 1.0


def _sheet_scanner(rng: Generator, geometry: Geometry, bins: int) -> tuple[Geometry, tuple[int, int]]:
    """A parallel beam of at most ±70°, and a grid as wide as its most oblique rays reach."""
    reach, rows = min(np.ptp(geometry.angles_deg) / 2, rng.uniform(55, 70)), 8 * int(rng.integers(3, 9))
    angles, bins = np.linspace(-reach, reach, len(geometry.angles_deg)), min(bins, 96)
    columns = bins / math.cos(math.radians(reach)) + rows * math.tan(math.radians(reach))
    return ParallelBeam(angles, bins), (rows, 16 * math.ceil(columns / 16))


def _sheet(rng: Generator, points: Tensor) -> tuple[Tensor, Tensor | None]:
    """A sheet's mask, level or tilted, and the support that an estimate of its thickness would give."""
    x, y = points[0, ..., 0], points[0, ..., 1]
    half_height = float(y.max()) + 0.25
    rise = rng.uniform(-0.55, 0.55) * half_height * (rng.random() < 0.4)
    depth, half = (y - rise * x / x.max()).abs(), half_height - abs(rise)
    # A thickness that the user knows leaves no air at the faces.
    half, margin = (half, 0) if rng.random() < 0.55 else (half * rng.uniform(0.8, 1), rng.uniform(0.7, 3))
    support = avg_pool2d(depth[None], OVERSAMPLING)[0] < half + margin
    return (2 * (half - depth) + 0.5).clamp(0, 1), support if rise or rng.random() < 0.3 else None


def _in_turned_grid(rng: Generator, fine: Tensor) -> tuple[Tensor, Tensor]:
    """The objects and the support as ``rescaled`` leaves them: a turned square, with empty corners around it."""
    side, turn = fine.shape[-1] // OVERSAMPLING, rng.uniform(0, math.pi / 2)
    cos, sin = math.cos(turn), math.sin(turn)
    fine = pad(fine, (OVERSAMPLING * math.ceil(side * (cos + sin - 1) / 2),) * 4)
    x, y, _ = lattice((1, *fine.shape[-2:]), 1 / OVERSAMPLING)[0].unbind(-1)
    inside = torch.maximum((x * cos + y * sin).abs(), (y * cos - x * sin).abs()) < side / 2
    return fine * inside, avg_pool2d(inside[None].float(), OVERSAMPLING)[0] > 0


def _outline_of(rng: Generator, truth: Tensor) -> Tensor:
    """The objects' own outlines, exact or loose."""
    margin = rng.choice([0, rng.uniform(0, 4), rng.uniform(4, 25)])
    filled = [ndimage.binary_fill_holes(image.abs().numpy() > 1e-3) for image in truth]
    return torch.from_numpy(np.stack([ndimage.distance_transform_edt(~inside) <= margin for inside in filled]))
