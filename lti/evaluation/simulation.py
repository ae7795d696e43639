"""A scan of a named phantom or of a user's image, as the flags describe it."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import avg_pool3d, interpolate

from lti.core.errors import InputError, finite_number, positive_count
from lti.core.geometry import FanBeam, Geometry
from lti.core.geometry3d import Geometry3D, corners
from lti.core.grid import Grid
from lti.core.limits import MAX_BINS, MAX_VIEWS
from lti.core.memory import require_memory
from lti.evaluation.volumes import MATERIALS, material_of, scan_material, scan_volume
from lti.io.angles import given_angles, number_pair
from lti.io.geometry3d import geometry_3d
from lti.io.load_options import TILT_KEYS, LoadOptions
from lti.io.objects import read_objects
from lti.phantoms import FAMILIES
from lti.phantoms.simulate import OVERSAMPLING, Simulation, measure
from lti.region.region import Region

_PHANTOM_SHAPE, _VOLUME_SHAPE = (256, 256), (96, 96, 96)


def simulate_source(
    source: str,
    options: LoadOptions,
    views: int | None,
    bins: int | None,
    noise: float,
    seed: int,
    thickness: float | None = None,
) -> Simulation:
    if not 0 <= finite_number("--noise", noise) <= 1:
        raise InputError(f"--noise is a share from 0 to 1, such as 0.01 for 1%, not {noise:g}")
    if options.detector_offset == "auto":
        raise InputError("a simulation needs a number for --detector-offset")
    if options.geometry == "cone" or options.given("vectors", *TILT_KEYS):
        return _simulate_volume(source, options, views, bins, noise, np.random.default_rng(seed), thickness)
    if (
        thickness is not None
        or len(options.size or ()) == 3
        or (source in MATERIALS and source not in FAMILIES and not Path(source).exists())
    ):
        raise InputError("--thickness, three sides and 3D phantoms need --geometry cone, --axis-tilt or --vectors")
    if source not in FAMILIES and not Path(source).exists():
        raise InputError(f"{source} is neither a file nor a phantom ({', '.join(FAMILIES)})")
    rng = np.random.default_rng(seed)
    objects = None if source in FAMILIES else read_objects(Path(source))
    if objects is None:
        grid = Grid(options.size or _PHANTOM_SHAPE, 1.0 if options.pixel_size is None else options.pixel_size)
    else:
        shape = (objects.images.shape[1], objects.images.shape[2])
        grid = options.grid(Grid(shape, objects.pixel_mm or options.pixel_size or 1.0))
        grid = grid if objects.pixel_mm or options.pixel_size else Grid(grid.shape)
    geometry = _geometry(options, grid, views, bins)
    slices = 1 if objects is None else len(objects.images)
    needed = slices * (200 * grid.shape[0] * grid.shape[1] + 50 * math.prod(geometry.shape))
    require_memory(
        needed + 400 * math.prod(geometry.shape), "this simulation", "choose a smaller --size or fewer --views"
    )

    fine_shape = grid.refined(OVERSAMPLING).shape
    images = FAMILIES[source](rng, max(fine_shape))[None] if objects is None else objects.images
    coarse = torch.from_numpy(images).float()
    fine = _resized(coarse, fine_shape)
    fine = _with_block_means(fine, coarse) if coarse.shape[1:] == grid.shape else fine
    truth, scan = measure(fine.squeeze(0), geometry, grid, noise, rng)
    has_unit = options.given("pixel_size", "detector_spacing") or (objects and objects.pixel_mm)
    scan = replace(scan, unit="mm" if has_unit else None)
    return Simulation(truth, scan if options.arc is None else scan.within(*number_pair(options.arc, "--arc")))


def is_by_vectors(options: LoadOptions) -> bool:
    """Whether the scan will have a geometry that angles and distances do not describe: a tilted parallel beam's."""
    has_source = bool(options.given("source_origin", "source_detector"))
    return options.vectors is not None or (bool(options.given(*TILT_KEYS)) and not has_source)


def _simulate_volume(
    source: str,
    options: LoadOptions,
    views: int | None,
    bins: int | None,
    noise: float,
    rng: Generator,
    thickness: float | None,
) -> Simulation:
    if source not in MATERIALS and not Path(source).exists():
        raise InputError(f"{source} is neither a file nor a 3D phantom ({', '.join(MATERIALS)})")
    objects = None if source in MATERIALS else read_objects(Path(source))
    pixel = (objects and objects.pixel_mm) or options.pixel_size
    grid = options.grid(Grid(_VOLUME_SHAPE if objects is None else objects.images.shape, pixel or 1.0))
    grid = Grid(grid.shape, grid.pixel_size if objects and pixel else pixel or 1.0)
    thickness = thickness or (max(grid.shape) // 4 if source == "plate" else None)
    geometry = _geometry_3d(options, grid, views, bins, is_plate=thickness is not None)
    geometry.check_grid(grid)
    if objects is None or thickness is not None:
        material = MATERIALS[source] if objects is None else material_of(torch.from_numpy(objects.images))
        truth, scan, *_ = scan_material(material, geometry, grid, thickness, noise, rng)
    else:
        volume = torch.from_numpy(objects.images)
        require_memory(100 * math.prod(grid.shape), "this simulation", "choose a smaller --size")
        fine = interpolate(volume[None, None], grid.refined(OVERSAMPLING).shape, mode="trilinear")[0, 0]
        fine = _with_block_means(fine, volume) if volume.shape == grid.shape else fine
        truth, scan, *_ = scan_volume(fine, geometry, Region.of(geometry, grid), noise, rng)
    scan = replace(scan, unit="mm" if pixel or options.detector_spacing else None)
    return Simulation(truth, scan if options.arc is None else scan.within(*number_pair(options.arc, "--arc")))


def _geometry_3d(options: LoadOptions, grid: Grid, views: int | None, bins: int | None, is_plate: bool) -> Geometry3D:
    """The detector covers the volume in every view, or for a plate is as wide as the image."""
    if options.vectors is None:
        turn = "0:356" if options.axis_tilt and not (options.angles or options.arc) else options.angles
        plane = _geometry(
            replace(options, angles=turn),
            Grid(grid.shape[1:], grid.pixel_size),
            views or (90 if turn != options.angles else None),
            1,
        )
        options, angles = replace(options, detector_spacing=plane.detector_spacing), plane.angles_deg
    else:
        angles = np.zeros(1)
    pixel = geometry_3d(options, angles, (1, 1), {})
    assert pixel is not None
    if is_plate:
        counts = [round(grid.extent / pixel.axis_spacing)] * 2
    else:
        counts = (2 * np.ceil(np.nan_to_num(np.abs(pixel.locate(corners(grid))), nan=MAX_BINS).max((1, 2)))).tolist()
    rows, columns = int(min(counts[0], MAX_BINS)), int(min(counts[1], MAX_BINS)) if bins is None else bins
    return geometry_3d(options, angles, (rows, columns), {}) or pixel


def _with_block_means(fine: Tensor, coarse: Tensor) -> Tensor:
    """``fine``, changed so that it averages to ``coarse`` exactly. Slices that are not refined stay apart."""
    factors = [side // other for side, other in zip(fine.shape, coarse.shape, strict=True)]
    change = coarse - avg_pool3d(fine[None], factors)[0]
    return fine + interpolate(change[None, None], fine.shape)[0, 0]


def _geometry(options: LoadOptions, grid: Grid, views: int | None, bins: int | None) -> Geometry:
    angles = given_angles(options.angles or options.arc or "-60:60")
    if views is None:
        span = np.ptp(angles.values) * (180 / math.pi if options.angle_unit == "rad" else 1)
        views = angles.count or max(2, round(np.nan_to_num(span)) + 1)
    if positive_count("--views", views) > MAX_VIEWS or (bins or 0) > MAX_BINS:
        raise InputError(f"a scan has at most {MAX_VIEWS:,} --views and a --detector-count of {MAX_BINS:,}")
    geometry = options.build_geometry(angles.degrees(views, options.angle_unit), 1, {})
    spacing = options.detector_spacing or grid.pixel_size * geometry.magnification
    reach = grid.radius
    if isinstance(geometry, FanBeam):
        reach = geometry.source_detector * math.tan(math.asin(min(grid.radius / geometry.source_origin, 0.9)))
    covering = min(MAX_BINS, 2 * math.ceil((reach + abs(geometry.detector_offset)) / spacing) + 1)
    return geometry.replace(detector_count=covering if bins is None else bins, detector_spacing=spacing)


def _resized(images: Tensor, shape: tuple[int, int]) -> Tensor:
    if images.shape[-2:] == shape:
        return images
    return interpolate(images[None], shape, mode="bicubic", antialias=True)[0].clamp(images.min(), images.max())
