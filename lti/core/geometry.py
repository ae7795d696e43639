"""Where the rays go. docs/conventions.md fixes the signs."""

import math
import operator
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from lti.core.errors import InputError, finite_number, positive_count, positive_number, refuse_gradient
from lti.core.grid import Grid
from lti.core.limits import check_detector, check_views
from lti.core.wedge import Wedge, along_the_path


class Geometry(ABC):
    """A line of equal detector bins, seen at a list of angles. Lengths share one unit, usually mm.

    Its answers are those of a stack, whose rows are independent slices. ``Geometry3D`` gives them for a flat detector.
    """

    kind: ClassVar[str]
    ndim: ClassVar[int] = 2
    """3 where the detector's rows are not slices of their own."""
    _lengths: ClassVar[tuple[str, ...]] = ("detector_spacing", "detector_offset")

    def __init__(
        self,
        angles_deg: ArrayLike,
        detector_count: int,
        detector_spacing: float = 1.0,
        detector_offset: float = 0.0,
    ) -> None:
        self.angles_deg = angle_list(angles_deg)
        self.detector_count = positive_count("the detector count", detector_count)
        check_detector(1, self.detector_count)
        self.detector_spacing = positive_number("the detector spacing (--detector-spacing)", detector_spacing)
        self.detector_offset = finite_number("the detector offset (--detector-offset)", detector_offset)

    @property
    def shape(self) -> tuple[Any, ...]:
        """Shape of one sinogram: (views, bins)."""
        return len(self.angles_deg), self.detector_count

    @property
    def wedge(self) -> Wedge:
        """The directions measured at the rotation axis."""
        return Wedge.from_angles(self.angles_deg)

    @property
    def bin_positions(self) -> np.ndarray:
        centred = np.arange(self.detector_count) - (self.detector_count - 1) / 2
        return centred * self.detector_spacing + self.detector_offset

    @property
    def magnification(self) -> float:
        return 1.0

    @property
    def axis_spacing(self) -> float:
        """Distance between neighbouring rays where they pass the rotation axis."""
        return self.detector_spacing / self.magnification

    @property
    def couples_rows(self) -> bool:
        """Whether the rays of one detector row may cross several slices."""
        return self.ndim == 3

    @property
    def row_pitch(self) -> float:
        """Distance between the rays of neighbouring rows at the origin. A stack's rows all have the same rays."""
        return 0.0

    @property
    def source_distance(self) -> float:
        """From the origin to the nearest position of the source."""
        return math.inf

    @property
    def axis(self) -> np.ndarray:
        """The unit vector (x, y, z) about which the rays turn."""
        return np.array([0.0, 0, 1])

    @property
    def central_rays(self) -> np.ndarray:
        """[view, 3]: the unit direction of the ray through the origin."""
        angles = np.deg2rad(self.angles_deg)
        return np.stack([-np.sin(angles), np.cos(angles), np.zeros_like(angles)], -1)

    @property
    def is_planar(self) -> bool:
        """Whether the central rays lie within 10° of one plane, unlike those of laminography or a dual-axis series."""
        return bool(np.abs(self.central_rays @ self.axis).max() < math.sin(math.radians(10)))

    @property
    def sweep_deg(self) -> np.ndarray:
        """Each view's right-handed angle about ``axis``."""
        return self.angles_deg

    @property
    def path(self) -> tuple[np.ndarray, np.ndarray]:
        """The views in the order in which the source passes them, and rising angles along that way."""
        return along_the_path(self.angles_deg)

    def rays(self, view: int) -> tuple[np.ndarray, np.ndarray]:
        """A point on each ray of one view, and its unit direction, each [row, column, 3]. A stack has one row."""
        points, directions = self.views(np.array([view])).all_rays()
        return points[:, 0], directions[:, 0]

    def all_rays(self) -> tuple[np.ndarray, np.ndarray]:
        """As ``rays``, for every view: [row, view, column, 3]."""
        normals, distances = self.lines()
        cos, sin, zeros = np.cos(normals), np.sin(normals), np.zeros_like(normals)
        return np.stack([cos, sin, zeros], -1)[None] * distances[:, None], np.stack([-sin, cos, zeros], -1)[None]

    def ray_spread_deg(self, grid: Grid) -> float:
        """How far the rays through ``grid`` may point from their view's central one."""
        return 0.0

    @abstractmethod
    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """Each ray as x·cos φ + y·sin φ = s: φ in radians [view, bin], and s [bin]."""

    def default_grid(self) -> Grid:
        """One pixel a bin, across the detector's width."""
        return Grid((self.detector_count, self.detector_count), self.axis_spacing)

    def swept_grid(self) -> Grid:
        """The default grid, with as many more pixels on each side as the detector is displaced."""
        side = self.detector_count + 2 * math.ceil(abs(self.detector_offset) / self.detector_spacing - 0.25)
        return Grid((side, side), self.axis_spacing)

    def check_grid(self, grid: Grid) -> None:
        """Refuse a grid that this scanner cannot have measured."""
        if grid.ndim != 2:
            raise InputError(
                f"a {type(self).__name__} takes the grid of one slice: give --size RxC, or --geometry cone"
            )
        if np.abs(self.lines()[1]).min() > grid.radius:
            raise InputError("no ray crosses the image: check --detector-offset, --detector-spacing and --pixel-size")

    def parameters(self) -> dict[str, Any]:
        """The constructor's arguments, as plain types."""
        lengths = {name: getattr(self, name) for name in self._lengths}
        return {"angles_deg": self.angles_deg.tolist(), "detector_count": self.detector_count, **lengths}

    def replace(self, **changes: Any) -> Self:
        return type(self)(**{**self.parameters(), **changes})

    def views(self, indices: np.ndarray) -> Self:
        """Only these views, in this order."""
        return self.replace(angles_deg=self.angles_deg[indices])

    def rows(self, rows: slice) -> Self:
        """The geometry of ``data[rows]``. Slices of a stack all share one."""
        return self

    def window(self, rows: range, columns: range, *, binned: bool = True) -> Self:
        """The detector of these pixels, which may reach past this one's.

        A range's step joins that many pixels into one, or without ``binned`` picks the first of them.
        """
        shift = window_shift(columns, self.detector_count, binned) * self.detector_spacing
        return self.replace(
            detector_count=len(columns),
            detector_spacing=self.detector_spacing * columns.step,
            detector_offset=self.detector_offset + shift,
        )

    def binning(self, factor: int, row_count: int) -> tuple[range, range]:
        """The rows and columns that binning by ``factor`` joins. A stack keeps its slices, and its middle."""
        if factor > self.detector_count:
            raise InputError(f"cannot bin {self.detector_count} detector bins by {factor}")
        spare = self.detector_count % factor
        return range(row_count), range(spare // 2, self.detector_count - spare + spare // 2, factor)

    def resampled(self, shape: tuple[int, int], zoom: tuple[float, float]) -> Self:
        """A detector of ``shape`` (rows, columns) about the same centre, with pixels ``zoom`` times as large."""
        return self.replace(detector_count=shape[1], detector_spacing=self.detector_spacing * zoom[1])

    def shifted(self, offset: float, roll_deg: float = 0.0) -> Self:
        """With this much more detector offset and roll. A stack cannot be rolled."""
        return self.replace(detector_offset=self.detector_offset + offset)

    def at_angles(self, angles_deg: np.ndarray) -> Self:
        """With each view turned about z to another angle."""
        return self.replace(angles_deg=angles_deg)

    def merged(self, groups: np.ndarray, angles_deg: np.ndarray) -> Self:
        """With one view in the middle of each group. ``angles_deg`` are those along ``path``, for each view."""
        return self.at_angles(np.bincount(groups, angles_deg) / np.bincount(groups))

    def in_units_of(self, length: float) -> Self:
        return self.replace(**{name: getattr(self, name) / length for name in self._lengths})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Geometry) and (self.kind, self.parameters()) == (other.kind, other.parameters())

    def __hash__(self) -> int:
        return hash((self.kind, self.shape, self.detector_spacing))

    def __repr__(self) -> str:
        lengths = ", ".join(f"{name}={getattr(self, name):g}" for name in self._lengths)
        angles = f"{len(self.angles_deg)} views in {self.angles_deg.min():g}..{self.angles_deg.max():g} degrees"
        return f"{type(self).__name__}({angles}, detector_count={self.detector_count}, {lengths})"


class ParallelBeam(Geometry):
    """Parallel rays. At angle a the detector axis is (cos a, sin a).

    Parameters
    ----------
    angles_deg : array_like, shape (views,)
        Angles in degrees, in any order.
    detector_count : int
        Bins in the detector. Bin j is at (j − (count−1)/2)·spacing + offset.
    detector_spacing : float
        Width of a bin. All lengths share one unit, usually mm.
    detector_offset : float
        From the ray through the axis to the detector's centre, towards the last bin.

    Raises
    ------
    InputError
        If an angle is not finite, or the count or the spacing is not positive.

    Examples
    --------
    >>> import lti
    >>> geometry = lti.ParallelBeam(range(-60, 61, 2), 128)
    >>> geometry.shape, geometry.wedge.missing_deg
    ((61, 128), 60.0)
    """

    kind = "parallel"

    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        return np.broadcast_to(np.deg2rad(self.angles_deg)[:, None], self.shape), self.bin_positions


class FanBeam(Geometry):
    """A point source at source_origin·(sin a, −cos a) and a flat detector ``source_detector`` away from it.

    Parameters
    ----------
    angles_deg : array_like, shape (views,)
        Angles in degrees, in any order.
    detector_count : int
        Bins in the detector. Bin j is at (j − (count−1)/2)·spacing + offset.
    detector_spacing : float
        Width of a bin. All lengths share one unit, usually mm.
    detector_offset : float
        From the ray through the axis to the detector's centre, towards the last bin.
    source_origin, source_detector : float
        Distances from the source to the rotation axis, and to the detector.

    Raises
    ------
    InputError
        If an angle is not finite, a length is not positive, or the detector lies before the axis.

    Examples
    --------
    >>> import lti
    >>> lti.FanBeam(range(90), 560, 0.2, source_origin=400, source_detector=800).default_grid()
    Grid(shape=(560, 560), pixel_size=0.1)
    """

    kind = "fan"
    _lengths = (*Geometry._lengths, "source_origin", "source_detector")

    def __init__(
        self,
        angles_deg: ArrayLike,
        detector_count: int,
        detector_spacing: float = 1.0,
        detector_offset: float = 0.0,
        *,
        source_origin: float,
        source_detector: float,
    ) -> None:
        super().__init__(angles_deg, detector_count, detector_spacing, detector_offset)
        self.source_origin, self.source_detector = source_distances(source_origin, source_detector)

    @property
    def magnification(self) -> float:
        return self.source_detector / self.source_origin

    @property
    def source_distance(self) -> float:
        return self.source_origin

    def ray_spread_deg(self, grid: Grid) -> float:
        return float(np.rad2deg(np.abs(self.fan_angles).max()))

    @property
    def fan_angles(self) -> np.ndarray:
        """Angle in radians between each bin's ray and the central one."""
        return np.arctan(self.bin_positions / self.source_detector)

    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        return np.deg2rad(self.angles_deg)[:, None] - self.fan_angles, self.source_origin * np.sin(self.fan_angles)

    def check_grid(self, grid: Grid) -> None:
        super().check_grid(grid)
        angles = np.deg2rad(self.angles_deg)
        half_height, half_width = np.multiply(grid.shape, grid.pixel_size / 2)
        x, y = self.source_origin * np.abs(np.sin(angles)), self.source_origin * np.abs(np.cos(angles))
        if np.any((x < half_width) & (y < half_height)):
            raise InputError(
                f"the source (--source-origin {self.source_origin:g}) lies inside the image, which is "
                f"{grid.extent:g} across: check the units, --size and --pixel-size"
            )


def window_shift(pixels: range, count: int, binned: bool) -> float:
    """From the centre of ``count`` pixels to that of a window on them, in pixels."""
    return pixels.start + (len(pixels) * pixels.step - count - (0 if binned else pixels.step - 1)) / 2


def source_distances(source_origin: float, source_detector: float) -> tuple[float, float]:
    to_origin = positive_number("the source-origin distance (--source-origin)", source_origin)
    to_detector = positive_number("the source-detector distance (--source-detector)", source_detector)
    if to_detector < to_origin:
        raise InputError(
            f"the detector (--source-detector {to_detector:g}) lies between the source and the "
            f"rotation axis (--source-origin {to_origin:g}): both are measured from the source"
        )
    return to_origin, to_detector


def angle_list(angles_deg: Any) -> np.ndarray:
    check_views(operator.length_hint(angles_deg) if getattr(angles_deg, "ndim", 1) else 0)
    refuse_gradient(angles_deg, "a geometry's angles", "use lti.project, or detach it")
    try:
        angles = np.array(angles_deg.tolist() if hasattr(angles_deg, "tolist") else angles_deg, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("the angles (--angles) must be a list of numbers") from None
    if angles.ndim != 1 or angles.size == 0:
        raise InputError(f"the angles (--angles) must be one list of at least one number, not of shape {angles.shape}")
    if not np.isfinite(angles).all():
        raise InputError("the angles (--angles) hold NaN or infinite values")
    angles.flags.writeable = False
    return angles
