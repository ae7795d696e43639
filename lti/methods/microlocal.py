"""The learned microlocal prior (Rautio et al.): true boundaries over a stretched reconstruction.

The paper specifies neither the structuring elements nor the networks. The labels are computed from the phantoms: a band
around each edge, in the subband of that edge's normal.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lti.core.curves import enclosed
from lti.core.errors import InputError
from lti.core.grid import Grid
from lti.core.options import ModelOptions, option
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.methods import dtcwt
from lti.networks.cascade import Prediction, brightness
from lti.networks.microlocal import MicrolocalConfig, MicrolocalModel, Switches, Wavefront
from lti.networks.mirrors import ALL_MIRRORS
from lti.networks.selection import model_for
from lti.operators.frames.dtcwt import ORIENTATIONS_DEG
from lti.operators.morphology import skeleton
from lti.problem.conditions import scan_conditions
from lti.problem.planes import family_count, on_planes
from lti.problem.problem import Problem
from lti.problem.result import finished
from lti.problem.scales import canonical

_MIRRORED_BANDS = [5, 4, 3, 2, 1, 0]
_SUBBAND_HALF_WIDTH_DEG = 5
_LEAST_PEAK = 0.5
"""Of a volume's brightness, in each of its planes."""


@dataclass(frozen=True)
class MicrolocalOptions(ModelOptions):
    weight: float | None = option(None, "the weight μ for the image under the boundary, as in dtcwt")
    opening: bool = option(True, "step 3: open the moduli with lines")
    learned_threshold: bool = option(True, "step 4: threshold by a network, and not at a fixed level")
    dilation: bool = option(True, "step 5: carry visible edges into the neighbouring orientations")
    confidence: float = option(0.3, "the probability above which a pixel is in the singular support")


class Steps(NamedTuple):
    """Steps 1 to 6 are on the networks' grid, with the wedge upright. Steps 7 and 8 are on the image's grid."""

    reconstruction: Tensor
    moduli: Tensor
    opened: Tensor
    binary: Tensor
    guess: Tensor
    wavefront: Tensor
    """Probabilities."""
    support: Tensor
    boundary: Tensor


def microlocal(scan: Scan, grid: Grid, options: MicrolocalOptions) -> Reconstruction:
    """The dtcwt image, with a learned estimate of the true boundaries (--boundary)."""
    problem = Problem.of(scan, grid)
    model, name = model_for("microlocal", options.model, "microlocal", problem.data)
    weight = problem.chosen_weight(options.weight, dtcwt.automatic_weight(problem))
    x, history = dtcwt.minimise_moduli(problem, weight, dtcwt.DtcwtOptions(iterations=options.iterations))
    chosen = {"model": name, "weight": problem.physical_weight(weight)}
    result = finished("microlocal", problem, x, options, history, chosen)
    return replace(result, boundary=_boundary(problem, model, options))


def microlocal_steps(scan: Scan, grid: Grid | None = None, **options: Any) -> Steps:
    """Every intermediate image of the method ``microlocal``.

    Parameters
    ----------
    scan : Scan
        With a parallel or a fan beam.
    grid : Grid, optional
        By default the scan's own.
    **options
        Those of ``microlocal``, and ``model``.

    Returns
    -------
    Steps
        Tensors with one leading axis for the slices. ``reconstruction`` and the six subbands of ``moduli``, ``opened``,
        ``binary``, ``guess`` and ``wavefront`` are on the networks' grid. ``support`` and ``boundary`` are on ``grid``.

    Raises
    ------
    InputError
        For an unknown option, a 3D geometry, or a model of another method.

    Examples
    --------
    >>> steps = lti.microlocal_steps(lti.load("scan.h5"))
    >>> steps.wavefront.shape[1]
    6
    """
    problem, parsed = Problem.of(scan, grid or scan.default_grid()), MicrolocalOptions.parse("microlocal", options)
    if problem.geometry.couples_rows:
        raise InputError(
            "microlocal_steps shows single slices: take one row, or reconstruct with the method microlocal"
        )
    return _steps(problem, model_for("microlocal", parsed.model, "microlocal", problem.data)[0], parsed)


def first_image(problem: Problem, config: MicrolocalConfig) -> Tensor:
    """Step 1 as in training: stopped early, with a larger weight that clears the noise sooner."""
    options = dtcwt.DtcwtOptions(iterations=config.pdfp_steps)
    return dtcwt.minimise_moduli(problem, 3 * dtcwt.automatic_weight(problem), options)[0]


def visible_orientations(problem: Problem) -> Tensor:
    """The two subbands beside the central ray always count, however narrow the arc."""
    is_central = torch.tensor([normal in (15, 165) for normal in ORIENTATIONS_DEG])
    return is_central | torch.from_numpy(
        problem.geometry.wedge.widened(_SUBBAND_HALF_WIDTH_DEG).contains(ORIENTATIONS_DEG)
    )


def wavefront(problem: Problem, model: MicrolocalModel, image: Tensor, switches: Switches, peak: Tensor) -> Wavefront:
    """Steps 2 to 6, for an image whose bright parts are near ``peak``."""
    return model(image / peak, visible_orientations(problem), scan_conditions(problem, peak), switches)


@torch.no_grad()
def _boundary(problem: Problem, model: MicrolocalModel, options: MicrolocalOptions) -> Tensor:
    """In a volume the networks take the planes that hold the missing directions. Two families of them are averaged."""
    view = canonical(problem, model.config.resolution)
    image = first_image(view.problem, model.config)

    def on_slices(stack: Problem, planes: Tensor) -> Prediction:
        support = _singular_support(_likely_wavefront(stack, model, planes, options, image)[1])
        return Prediction(support, support)

    turns = range(family_count(view.problem))
    support = torch.stack([on_planes(view.problem, [image], turn, on_slices).image for turn in turns]).mean(0)
    curves = skeleton(view.to_parent(support) > options.confidence)
    return _with_caps(curves) if problem.geometry.couples_rows else curves


def _with_caps(curves: Tensor) -> Tensor:
    """A surface that runs along the planes leaves no curve in them. With it, every other cut is closed too."""
    inside = torch.from_numpy(enclosed(curves.cpu().numpy())).to(curves.device)
    before, after = torch.cat([inside[:1], inside[:-1]]), torch.cat([inside[1:], inside[-1:]])
    return curves | (inside & ~(before & after))


@torch.no_grad()
def _steps(problem: Problem, model: MicrolocalModel, options: MicrolocalOptions) -> Steps:
    view = canonical(problem, model.config.resolution)
    image = first_image(view.problem, model.config)
    found, likely = _likely_wavefront(view.problem, model, image, options, image)
    support = view.to_parent(_singular_support(likely)) > options.confidence
    return Steps(image, found.moduli, found.opened, found.binary, found.guess, likely, support, skeleton(support))


def _likely_wavefront(
    stack: Problem, model: MicrolocalModel, planes: Tensor, options: MicrolocalOptions, volume: Tensor
) -> tuple[Wavefront, Tensor]:
    """Of the planes as they are, and the probabilities as the mean over their mirror images."""
    switches, peak = Switches(options.opening, options.learned_threshold, options.dilation), brightness(planes)
    if stack.linked:  # Or the noise of an empty plane would be scaled up into features.
        peak = peak.maximum(_LEAST_PEAK * brightness(volume.flatten(1)))
    found = wavefront(stack, model, planes, switches, peak)
    likely = found.logits.sigmoid()
    for axes in ALL_MIRRORS[1:]:
        other = wavefront(stack, model, planes.flip(axes), switches, peak).logits.sigmoid().flip(axes)
        likely += other[:, _MIRRORED_BANDS] if len(axes) == 1 else other
    return found, likely / len(ALL_MIRRORS)


def _singular_support(likely: Tensor) -> Tensor:
    """An edge pixel belongs to 1.4 subbands on average, and doubt about its direction spreads it over more."""
    return torch.maximum(likely.amax(1), likely.sum(1) / 1.4)
