"""What the cascade settles once for a whole scan: its network, and the correction of beam hardening."""

import math
from dataclasses import dataclass, replace
from typing import Any

from lti.core.grid import Grid
from lti.core.progress import listening
from lti.core.scan import Detail, Levels, Scan
from lti.methods.cascade.materials import material_of
from lti.methods.cascade.stages import complete, network_view
from lti.networks.mirrors import NO_MIRROR
from lti.networks.selection import NamedModel, model_for
from lti.problem.hardening import apply_cubic_hardening, as_measured, correct_hardening
from lti.problem.levels import estimate_levels, weighted_rays
from lti.problem.problem import Problem

DEFAULT_MODEL = "general"

_HARDENING_TRIAL_STAGES = 5


@dataclass(frozen=True)
class Hardening:
    """The model's fixed curve, then a cubic term that was fitted to this scan."""

    curve: tuple[float, ...]
    cubic: float
    peak: float
    levels: Levels
    """Of the corrected scan."""

    def __call__(self, scan: Scan) -> Scan:
        corrected = correct_hardening(as_measured(scan), self.curve).sinogram
        return replace(scan, sinogram=apply_cubic_hardening(corrected, self.cubic, self.peak), levels=self.levels)


@dataclass(frozen=True)
class Setup:
    model: NamedModel
    hardening: Hardening | None = None
    notes: tuple[str, ...] = ()

    @property
    def all_notes(self) -> tuple[str, ...]:
        borrowed = Detail("this model's intervals borrow the factors of the one that it was trained from.")
        return (*self.notes, *[borrowed] * self.model.network.borrows_intervals)

    def corrected(self, scan: Scan) -> Scan:
        return scan if self.hardening is None else self.hardening(scan)

    @property
    def settings(self) -> dict[str, Any]:
        cubic = {"bend": self.hardening.cubic} if self.hardening and self.hardening.cubic else {}
        factors = self.model.network.config.interval_factors
        calibration: dict[str, Any] = {"interval_factors": list(factors)} if factors else {}
        calibration |= {"intervals": "borrowed"} if self.model.network.borrows_intervals else {}
        return {"model": self.model.name, "hardening": self.hardening is not None, **cubic, **calibration}


def set_up(scan: Scan, grid: Grid, given_model: Any, wants_hardening: bool) -> Setup:
    """``scan`` holds slices that stand for the whole."""
    network, name = model_for("cascade", given_model, DEFAULT_MODEL, scan.sinogram)
    model, config = NamedModel(network, name), network.config
    if not (wants_hardening and config.hardening):
        return Setup(model)
    scan = as_measured(scan)
    values = weighted_rays(scan, estimate_levels(scan).ray_weight)[0].detach()
    low, high = config.hardening_peaks or (-math.inf, math.inf)
    if not low <= float(values.max()) <= high:
        return Setup(model, None, ("beam hardening was not corrected, as the values lie outside the model's curve.",))

    scan = correct_hardening(replace(scan, sinogram=values), config.hardening)
    with listening(None):
        cubic = material_of(config).fit_cubic_hardening(
            network_view(Problem.of(scan, grid), network).problem,
            lambda trials: complete(trials, network, _HARDENING_TRIAL_STAGES, NO_MIRROR)[0].image,
        )
    hardening = Hardening(config.hardening, cubic, float(scan.sinogram.max()), estimate_levels(scan))
    note = "beam hardening was corrected with the model's curve. Use --set hardening=false to keep the data."
    return Setup(model, hardening, (note,))
