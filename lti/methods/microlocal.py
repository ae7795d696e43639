"""The learned microlocal prior (Rautio et al.): true boundaries over a stretched reconstruction."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lti.core.grid import Grid
from lti.core.options import ModelOptions, option
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.methods import dtcwt
from lti.networks.cascade import brightness
from lti.networks.microlocal import MicrolocalConfig, MicrolocalModel, Switches, Wavefront
from lti.networks.selection import model_for
from lti.operators.frames.dtcwt import ORIENTATIONS_DEG
from lti.operators.morphology import skeleton
from lti.problem.conditions import scan_conditions
from lti.problem.problem import Problem
from lti.problem.result import finished
from lti.problem.scales import canonical

_MIRRORED_BANDS = [5, 4, 3, 2, 1, 0]
_SUBBAND_HALF_WIDTH_DEG = 5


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
    return replace(result, boundary=_steps(problem, model, options).boundary)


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
        For an unknown option, or a model of another method.

    Examples
    --------
    >>> steps = lti.microlocal_steps(lti.load("scan.h5"))
    >>> steps.wavefront.shape[1]
    6
    """
    problem, parsed = Problem.of(scan, grid or scan.default_grid()), MicrolocalOptions.parse("microlocal", options)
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


def wavefront(problem: Problem, model: MicrolocalModel, image: Tensor, switches: Switches) -> Wavefront:
    """Steps 2 to 6."""
    return model(image, visible_orientations(problem), scan_conditions(problem, brightness(image)), switches)


@torch.no_grad()
def _steps(problem: Problem, model: MicrolocalModel, options: MicrolocalOptions) -> Steps:
    view = canonical(problem, model.config.resolution)
    switches = Switches(options.opening, options.learned_threshold, options.dilation)
    image = first_image(view.problem, model.config)
    found = wavefront(view.problem, model, image, switches)
    likely = found.logits.sigmoid()
    for axes in ((-1,), (-2,), (-2, -1)):
        other = wavefront(view.problem, model, image.flip(axes), switches).logits.sigmoid().flip(axes)
        likely += other[:, _MIRRORED_BANDS] if len(axes) == 1 else other
    likely /= 4
    # An edge pixel belongs to 1.4 subbands on average, and doubt about its direction spreads it over more.
    support = view.to_parent(torch.maximum(likely.amax(1), likely.sum(1) / 1.4)) > options.confidence
    return Steps(image, found.moduli, found.opened, found.binary, found.guess, likely, support, skeleton(support))
