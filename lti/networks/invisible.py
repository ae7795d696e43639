"""The models of Learning the Invisible: an unrolled ADMM, then PhantomNet, once or in stages."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from lti.core.devices import sent
from lti.core.progress import steps
from lti.networks.cascade import SCAN_CONDITIONS, Prediction, Question, brightness
from lti.networks.phantomnet import PhantomNet
from lti.networks.schedule import Schedule
from lti.networks.shearlet_unet import ShearletUNet
from lti.networks.two_networks import TwoNetworkCascade, TwoNetworkConfig
from lti.networks.unet import UNet
from lti.operators.frames import Shearlet
from lti.solvers.admm import Admm

_LEARNED_SCALES = 5
"""Counted from the finest. Coarser scales share the last one's parameters."""


@dataclass(frozen=True)
class LtiConfig:
    """The paper's form: one pass through dense blocks."""

    steps: int = 12
    start_steps: int = 20
    shear_levels: tuple[int, ...] = (1, 1)
    """Of the frame that PhantomNet works in."""
    widths: tuple[int, ...] = (32, 48, 80, 128)
    growths: tuple[int, ...] = (16, 32, 48, 64)
    layers: tuple[int, ...] = (2, 2, 2, 3)
    stride: int = 2
    activation: str = "relu"
    resolution: int = 128
    keep_visible: bool = True
    """False is an ablation: PhantomNet may change every coefficient."""

    start: ClassVar[str] = "data"
    volumetric: ClassVar[bool] = False
    single_material: ClassVar[bool] = False
    interval_factors: ClassVar[tuple[float, ...]] = ()

    @property
    def schedule(self) -> Schedule:
        counts: Any = dict.fromkeys(("data_steps", "detail_stages", "last_stages", "last_stages_in_support"), 0)
        return Schedule(self.resolution, stages=1, **counts)


@dataclass(frozen=True)
class StagedLtiConfig(TwoNetworkConfig):
    """PhantomNet alternates with data steps, and a second one adds the detail of a large image."""

    widths: tuple[int, ...] = (32, 48, 80, 128)
    depths: tuple[int, ...] = (1, 1, 2, 3)
    steps: int = 6
    keep_visible: bool = True
    reads_coefficients: bool = True
    """False is an ablation: the networks see and make images alone."""


class UnrolledAdmm(nn.Module):
    """A fixed number of ``Admm.step``s, each with its own thresholds and step sizes.

    Parameters are logarithmic corrections to the classical solver's values, so training starts from that solver.
    Thresholds differ by scale and by visibility, and fall for coefficients that are already large.
    """

    def __init__(self, count: int) -> None:
        super().__init__()
        self.thresholds = nn.Parameter(torch.zeros(count, 2 * _LEARNED_SCALES))
        self.leniencies = nn.Parameter(torch.zeros(count, 2 * _LEARNED_SCALES))
        self.step_sizes = nn.Parameter(torch.zeros(count, 3))
        # Parts that all steps share get a gradient from each, and so settle much sooner.
        self.shared = nn.Parameter(torch.zeros(4 * _LEARNED_SCALES + 3))
        self.by_scan = nn.Parameter(torch.zeros(SCAN_CONDITIONS, 4 * _LEARNED_SCALES + 3))

    def forward(self, solver: Admm, x: Tensor, visible: Tensor, conditions: Tensor, count: int | None = None) -> Tensor:
        """Steps past the trained number repeat the last one."""
        frame = solver.frame
        depth = torch.tensor([frame.scales - subband.scale for subband in frame.subbands])
        kind = sent(depth.clamp_max(_LEARNED_SCALES - 1) + _LEARNED_SCALES * ~visible, x.device)
        per_step = torch.cat([self.thresholds, self.leniencies, self.step_sizes], 1)
        common = 2 * self.shared + 0.5 * conditions @ self.by_scan
        state = solver.start(x)
        for step in steps("unrolled ADMM", count or len(per_step)):
            state = _adjusted(solver, common + per_step[min(step, len(per_step) - 1)], kind).step(state)
        return state.x


def _adjusted(solver: Admm, logarithms: Tensor, kind: Tensor) -> Admm:
    factors, leniencies, step_sizes = logarithms.split([2 * _LEARNED_SCALES, 2 * _LEARNED_SCALES, 3], 1)
    rho, balance, relaxation = step_sizes.T[..., None, None]
    spread = solver.frame.spread

    def threshold(modulus: Tensor) -> Tensor:
        classical = solver.threshold(modulus)
        size = modulus * spread((leniencies[:, kind] - 2).exp()) / classical.clamp_min(1e-12)
        return classical * spread(factors[:, kind].exp()) / (1 + size)

    return replace(
        solver,
        threshold=threshold,
        rho=solver.rho * rho.exp(),
        balance=solver.balance * balance.exp(),
        relaxation=2 * torch.sigmoid(relaxation + 1.4),
    )


class LtiModel(nn.Module):
    kind: ClassVar[str] = "lti"
    learns_intervals: ClassVar[bool] = False

    def __init__(self, config: LtiConfig) -> None:
        super().__init__()
        self.config, self.schedule = config, config.schedule
        self.admm = UnrolledAdmm(config.steps)
        # One more channel in for the image itself, and one more out for the expected error.
        channels = 2 + sum(4 * 2**level for level in config.shear_levels)
        self.phantomnet = PhantomNet(
            channels,
            channels,
            SCAN_CONDITIONS,
            config.widths,
            config.growths,
            config.layers,
            config.stride,
            config.activation,
        )

    def forward(self, question: Question) -> Prediction:
        """f* + SHᵀ(PhantomNet(SH f*)), where the wedge is centred on 0°."""
        first, conditions = question.previous, question.conditions
        frame = _frame((first.shape[-2], first.shape[-1]), self.config.shear_levels)
        peak = brightness(first)
        # Directional coefficients are small beside the low pass.
        gains = frame.spread(first.new_tensor([20.0 if band.scale else 1.0 for band in frame.subbands]))
        image = first / peak
        output = self.phantomnet(torch.cat([frame(image).mul_(gains), 2 * image[:, None]], 1), conditions)
        coefficients, log_error = output.split([len(frame.subbands), 1], 1)
        return Prediction(first + 0.15 * peak * frame.adjoint(coefficients), log_error[:, 0] - 3 + peak.log())


class StagedLti(TwoNetworkCascade):
    kind: ClassVar[str] = "lti"

    def __init__(self, config: StagedLtiConfig) -> None:
        super().__init__(config)
        self.admm = UnrolledAdmm(config.steps)

    def _network(self, *sizes: Any) -> UNet:
        return (ShearletUNet if self.config.reads_coefficients else UNet)(*sizes)


@lru_cache(maxsize=4)
def _frame(shape: tuple[int, int], shear_levels: tuple[int, ...]) -> Shearlet:
    return Shearlet(shape, shear_levels)
