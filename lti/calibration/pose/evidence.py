"""Which parameters explain a misfit, each against all its rivals.

The pose is fitted without TV, which favours any pose that shrinks the object. On sound arcs of 60° to 120°, a fit with
TV underestimates the range of angles by 7° to 40°.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import accumulate, combinations

import numpy as np
import torch

from lti.calibration.acceptance import STANDARD_ERRORS, Rival, accepted
from lti.calibration.pose.derivatives import pixel_units
from lti.calibration.pose.fit import CoarseFit, Fit
from lti.calibration.pose.parameters import Pose, is_narrow

_THRESHOLDS = {
    "offset": 0.22,
    "roll": 0.12,
    "tilt": 0.3,
    "row offset": 1.0,
    "drift": 0.6,
    "step": 1.2,
    "angles": 3.0,
    "distance": 0.55,
    "air": 0.1,
    "hardening": 0.1,
}
"""The misfit that a parameter must remove, over what is then left beyond the noise. That is three standard errors.

A coarse volume leaves a misfit of its own on a limited arc, which some parameters mimic better than others.
"""
RIVALS = ("air", "hardening")
"""Faults of the response, which are fitted here so that they are never taken for faults of the pose."""
_WITHOUT_AIR = 2.2
"""Times those thresholds. That misfit is larger with no air around the object."""
_ON_A_NARROW_ARC = 10
"""There, what a quadratic leaves of real hardening is mimicked by an offset or by the other sense of rotation."""
_SURE_NOISE = 0.85
"""The share of the misfit that may be put down to noise, whose level is itself an estimate."""
_CHANCE_RAYS = 400
"""Noise that a parameter fits by chance holds at most the energy of this many coarse rays."""
_LIKELY_PIXELS = 10.0
"""A change of this many coarse pixels costs as much as the misfit, which keeps what the data leave open small. So
does a drift of one."""


class Evidence:
    """The misfit near ``fit`` as a quadratic in the parameters ``names``, with the volume fitted anew at each value."""

    def __init__(self, coarse: CoarseFit, fit: Fit, names: Sequence[str], is_in_air: bool) -> None:
        units = pixel_units(coarse.geometry)
        self.arc_caution = _ON_A_NARROW_ARC if is_narrow(coarse.geometry) else 1
        self._caution = 1 if is_in_air else _WITHOUT_AIR
        absorbed = coarse.absorbed(fit, [*names, *RIVALS, "noise"])
        noise, self._coarse, self.names = absorbed.pop("noise"), coarse, names
        ends = accumulate(len(each) for each in absorbed.values())
        self._places = {name: range(end - len(absorbed[name]), end) for name, end in zip(absorbed, ends, strict=True)}
        self._columns = torch.cat(list(absorbed.values()))
        self._normal = coarse.products(self._columns, self._columns)
        self._scales = np.array(
            [
                units.get(name, 1.0) * (1 if name == "drift" else _LIKELY_PIXELS)
                for name, places in self._places.items()
                for _ in places
            ]
        )
        self._noise, self._ray_count = coarse.products(noise, noise).item(), np.count_nonzero(fit.residuals) + 1
        self.move_to(fit)

    def move_to(self, fit: Fit) -> None:
        """To a fit nearby, for which the derivatives still hold."""
        residuals = torch.from_numpy(fit.residuals)[None]
        self.pose, self._energy = fit.pose, self._coarse.products(residuals, residuals).item()
        self._slopes, self._values = self._coarse.products(self._columns, residuals)[:, 0], np.zeros(len(self._scales))
        for name, value in fit.pose.changes.items():
            self._values[self._places[name]] = value

    def threshold(self, name: str) -> float:
        return _THRESHOLDS[name] * self._caution * (1 if name in RIVALS else self.arc_caution)

    def share_left(self, names: Iterable[str]) -> float:
        return max(self._solved(names)[1], 0) / max(self._energy, 1e-30)

    def rival(self, names: Sequence[str], strictness: float = 1.0) -> Rival:
        """These parameters, with the misfit that they leave beyond the noise."""
        values, energy = self._solved(names)
        softens = "hardening" in names and values[-1] < 0  # No beam does.
        misfit = math.inf if softens else self._beyond_noise(energy) ** 0.5
        return Rival(list(names), misfit, [strictness * self.threshold(name) for name in names])

    def accepted(self, strictness: float = 1.0) -> list[str]:
        subsets = (names for size in range(len(self._places) + 1) for names in combinations(self._places, size))
        return accepted(self.rival(names, strictness) for names in subsets)

    def best(self, names: Iterable[str]) -> Pose:
        """With the others as stated."""
        values = self._solved(names := list(names))[0]
        return Pose({n: values[self._places[n]] for n in self.names if n in names}, self.pose.is_reversed)

    def value(self, name: str, beside: Iterable[str]) -> np.ndarray:
        return self._solved([name, *beside])[0][self._places[name]]

    def standard_error(self, name: str, beside: Iterable[str]) -> float:
        """Of the least certain of its numbers, while those ``beside`` it are free too."""
        free = self._free(names := [name, *beside])
        variances = np.linalg.inv(self._damped()[np.ix_(free, free)]).diagonal()[: len(self._places[name])]
        left = self._beyond_noise(self._solved(names)[1])
        return math.sqrt(variances.max() * self.threshold(name) * left) / STANDARD_ERRORS

    def _solved(self, names: Iterable[str]) -> tuple[np.ndarray, float]:
        free, values = self._free(names), np.zeros(len(self._values))
        pull = (self._normal @ self._values - self._slopes)[free]
        values[free] = np.linalg.solve(self._damped()[np.ix_(free, free)], pull)
        step = values - self._values
        return values, self._energy + 2 * self._slopes @ step + step @ self._normal @ step

    def _damped(self) -> np.ndarray:
        return self._normal + np.diag((self._beyond_noise(self._energy) + 1e-30) / self._scales**2)

    def _free(self, names: Iterable[str]) -> list[int]:
        return [place for name in dict.fromkeys(names) for place in self._places[name]]

    def _beyond_noise(self, energy: float) -> float:
        noise = min(self._noise, _SURE_NOISE * energy)
        return max(energy - noise * (1 - _CHANCE_RAYS / self._ray_count), 1e-30)
