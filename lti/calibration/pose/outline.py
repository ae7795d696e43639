"""The outline of a round container, which shows the axis whatever moves within it.

Matter that moves across the beam gives nearly the views of a still object about another axis.
"""

from typing import NamedTuple

import numpy as np

from lti.calibration.acceptance import CLEARLY, LARGE, LEAST_VIEWS, SIGMAS, Rival, accepted
from lti.calibration.pose.moments import Offset, fit_orbit, orbit_in
from lti.calibration.pose.parameters import Pose, sure_bins, view_times
from lti.core.geometry import Geometry
from lti.core.scan import Scan
from lti.problem.noise import noise_level

_PRECISION = 0.1
"""Of ``sure_bins``. An edge is placed no better, and an outline that strays twice as far is not round or not steady."""


class Outline(NamedTuple):
    geometry: Geometry
    angles: np.ndarray
    middles: np.ndarray
    """Half way between each view's two edges, in bins from the stated axis."""

    @classmethod
    def of(cls, profile: Scan) -> "Outline | None":
        """Of ``[view, bin]``. None unless it is a circle that lies in air and turns steadily."""
        values, geometry = profile.sinogram.numpy(), profile.geometry
        values = values - np.median(values[:, [0, -1]])
        values = values - max(LARGE * values.max(), SIGMAS * noise_level(values))
        if len(values) < 2 * LEAST_VIEWS or (values[:, [0, -1]] > 0).any() or not (values > 0).any(1).all():
            return None
        bins, (normals, distances) = np.arange(values.shape[1]), geometry.lines()
        edges = np.array([_first_edges(values), bins[-1] - _first_edges(values[:, ::-1])])
        sides = np.interp(edges, bins, distances) / geometry.axis_spacing
        turns = np.interp(edges, bins, normals[0] - np.deg2rad(geometry.angles_deg[0]))
        # The two tangents of a fan diverge, which draws their middle in.
        middles = sides.mean(0) / np.cos((turns[1] - turns[0]) / 2)
        outline = cls(geometry, np.deg2rad(geometry.angles_deg) + turns.mean(0), middles)
        strays = np.std(sides[1] - sides[0]) / 2, outline._stray(outline.offset.value or 0.0)
        return outline if max(strays) < 2 * _PRECISION * sure_bins(geometry) else None

    @property
    def offset(self) -> Offset:
        """What the detector offset lacks."""
        constant, scatter = fit_orbit(self.angles, self.middles)
        uncertainty = np.hypot(scatter, 2 * _PRECISION * sure_bins(self.geometry))
        return Offset(-constant * self.geometry.detector_spacing, "outline", float(uncertainty))

    def refutes(self, pose: Pose) -> bool:
        """Whether that pose would make the container sway."""
        posed, own = pose["offset"] + pose.drift(view_times(self.geometry))[:, 0], self.offset.value or 0.0
        floor = _PRECISION * sure_bins(self.geometry)
        misfits = [np.hypot(self._stray(shifts), floor) for shifts in (posed, own)]
        return accepted([Rival(False, misfits[0]), Rival(True, misfits[1], [CLEARLY / 2])])

    def _stray(self, shifts: np.ndarray | float) -> float:
        """Of the middles from an orbit about the axis, with the detector moved by these lengths."""
        middles = self.middles + shifts / self.geometry.detector_spacing
        return float(np.sqrt(np.mean((middles - orbit_in(self.angles, middles, with_axis=False)) ** 2)))


def _first_edges(values: np.ndarray) -> np.ndarray:
    """Where each view first rises through zero."""
    views, first = np.arange(len(values)), (values > 0).argmax(1)
    return first - values[views, first] / (values[views, first] - values[views, first - 1])
