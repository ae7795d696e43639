"""Every method, by the name that users give."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from lti.core.errors import InputError
from lti.core.grid import Grid
from lti.core.options import Options
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.methods import cascade
from lti.methods.cascade import DEFAULT_MODEL as DEFAULT_MODEL
from lti.methods.cascade.adaptation import Candidate
from lti.methods.complementary import ComplementaryOptions, complementary
from lti.methods.curvelet import CurveletOptions, adapted_curvelet, curvelet
from lti.methods.dtcwt import DtcwtOptions, dtcwt
from lti.methods.fbp import FbpOptions, fbp
from lti.methods.invisible import LtiOptions, learn_the_invisible
from lti.methods.lowrank import LowRankOptions, lowrank
from lti.methods.lsqr import LsqrOptions, lsqr
from lti.methods.mesh import MeshOptions, mesh, with_mesh_read
from lti.methods.microlocal import MicrolocalOptions, microlocal
from lti.methods.shearlet import ShearletOptions, shearlet
from lti.methods.shearlet_tv import ShearletTvOptions, shearlet_tv
from lti.methods.sirt import SirtOptions, sirt
from lti.methods.tv import TvOptions, tv
from lti.methods.tv import coupling as tv_coupling
from lti.methods.tv import finer as finer_tv
from lti.methods.unet import UnetOptions, unet
from lti.networks.selection import NamedModel, model_for
from lti.problem.coarser import Coarser
from lti.problem.coupling import Coupling

AUTO_SUMMARY = "cascade, or tv where the model does not suit the scan or little is missing; says which it took."
CLASSICAL, LEARNED = "tv", ("cascade", "lti")
"""What ``auto`` falls back on, and the other methods whose options it takes."""

Settle = Callable[[Scan, Grid, Any], Any]


def _as_given(_scan: Scan, _grid: Grid, options: Any) -> Any:
    return options


def _loading_model(method: str) -> Settle:
    def settle(scan: Scan, _grid: Grid, options: Any) -> Any:
        return replace(options, model=NamedModel(*model_for(method, options.model, method, scan.sinogram)))

    return settle


class Method(NamedTuple):
    """What a method declares to the plan. Ray weights and a support reach every method through ``Problem.of``."""

    run: Callable[[Scan, Grid, Any], Reconstruction]
    """Takes a scan with one leading axis."""
    options: type[Options]
    images_held: int
    """Roughly how many arrays of the image's size it needs at once, for the memory estimate."""
    settle: Settle = _as_given
    """Takes, on slices that stand for the scan, the decisions that must be the same for all. Returns the options."""
    coupling: Callable[[Any], Coupling] = lambda _options: Coupling()
    rehearse: Any = None
    """Accepted from older programs, and never called: ``auto`` tries a method through ``run``."""
    adapt: Callable[[Scan, Grid, Any, float], list[Candidate] | str] | None = None
    """Learns for some minutes from a block of the scan itself, or says why it cannot."""
    volumes_held: int = 0
    """As ``images_held``, for a 3D geometry. It is 0 if the method takes none."""
    is_direct: bool = False
    """It filters and backprojects, and does not try to fit the data."""
    is_compared: bool = False
    """A learned method that ``auto`` compares with the classical one before it trusts it."""
    finer: Callable[[Scan, Grid, Any, Coarser], Reconstruction] | None = None
    """Goes on from a coarser solution, in one tile. With it, a volume of any size is solved in bounded memory."""
    has_tiles: Callable[[Any], bool] = lambda _options: True
    """Whether ``finer`` works with these settled options."""

    @property
    def summary(self) -> str:
        return (self.run.__doc__ or "").splitlines()[0]


METHODS: dict[str, Method] = {
    "fbp": Method(fbp, FbpOptions, 10, volumes_held=10, is_direct=True),
    "sirt": Method(sirt, SirtOptions, 15, volumes_held=15),
    "lsqr": Method(lsqr, LsqrOptions, 15, volumes_held=15),
    "tv": Method(tv, TvOptions, 30, coupling=tv_coupling, volumes_held=28, finer=finer_tv),
    "shearlet": Method(shearlet, ShearletOptions, 110, volumes_held=110),
    "shearlet-tv": Method(shearlet_tv, ShearletTvOptions, 400, volumes_held=400),
    "curvelet": Method(curvelet, CurveletOptions, 80, volumes_held=80),
    "curvelet-adapted": Method(adapted_curvelet, CurveletOptions, 60, volumes_held=60),
    "complementary": Method(complementary, ComplementaryOptions, 100, volumes_held=100),
    "dtcwt": Method(dtcwt, DtcwtOptions, 70, volumes_held=70),
    "microlocal": Method(microlocal, MicrolocalOptions, 80, _loading_model("microlocal")),
    "mesh": Method(mesh, MeshOptions, 70, with_mesh_read),
    "lowrank": Method(lowrank, LowRankOptions, 25, coupling=lambda options: Coupling(whole=options.volume)),
    "lti": Method(learn_the_invisible, LtiOptions, 130, _loading_model("lti"), volumes_held=130),
    "cascade": Method(
        cascade.cascade,
        cascade.CascadeOptions,
        70,
        cascade.settle,
        cascade.coupling,
        is_compared=True,
        adapt=cascade.adapt,
        volumes_held=32,
        finer=cascade.finer,
        has_tiles=cascade.has_tiles,
    ),
    "unet": Method(unet, UnetOptions, 15, _loading_model("unet")),
}


def method_named(name: str) -> Method:
    if name not in METHODS:
        raise InputError(f"unknown --method {name!r}: choose from auto, {', '.join(METHODS)}")
    return METHODS[name]
