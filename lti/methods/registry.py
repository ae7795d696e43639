"""Every method, by the name that users give."""

import re
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, NamedTuple

from lti.core.errors import InputError, positive_count
from lti.core.grid import Grid
from lti.core.options import Options
from lti.core.plugins import METHOD_GROUP, Plugins, installed
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.methods import cascade, plug_and_play
from lti.methods.added import AddedMethod, options_of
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

AUTO_SUMMARY = "Runs cascade, or tv if the scan is too small for it, or a model that you name does not suit the scan."
CLASSICAL, LEARNED = "tv", ("cascade", "lti")
"""What ``auto`` falls back on, and the other methods whose options it takes."""

_KEYWORDS_OF_RECONSTRUCT = {
    "scan",
    "method",
    "grid",
    "support",
    "adapt",
    "reference",
    "thickness",
    "region",
    "memory",
    "device",
}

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
    adapt: Callable[[Scan, Grid, Any, float], list[Candidate] | str] | None = None
    """Learns for some minutes from a block of the scan itself, or says why it cannot."""
    volumes_held: int = 0
    """As ``images_held``, for a 3D geometry. It is 0 if the method takes none."""
    is_direct: bool = False
    """It filters and backprojects, and does not try to fit the data."""
    is_compared: bool = False
    """A learned method that ``auto`` leaves for the classical one, if the scan or a user's model is unfit."""
    finer: Callable[[Scan, Grid, Any, Coarser], Reconstruction] | None = None
    """Goes on from a coarser solution, in one tile. With it, a volume of any size is solved in bounded memory."""
    has_tiles: Callable[[Any], bool] = lambda _options: True
    """Whether ``finer`` works with these settled options."""
    is_differentiable: bool = True
    """Autograd follows it from the scan to the image."""
    takes_reference: bool = False

    @property
    def summary(self) -> str:
        return (self.run.__doc__ or "").splitlines()[0]


_OWN: dict[str, Method] = {
    "fbp": Method(fbp, FbpOptions, 10, volumes_held=10, is_direct=True),
    "sirt": Method(sirt, SirtOptions, 15, volumes_held=15),
    "lsqr": Method(lsqr, LsqrOptions, 15, volumes_held=15),
    "tv": Method(tv, TvOptions, 30, coupling=tv_coupling, volumes_held=28, finer=finer_tv, takes_reference=True),
    "shearlet": Method(shearlet, ShearletOptions, 110, volumes_held=110),
    "shearlet-tv": Method(shearlet_tv, ShearletTvOptions, 400, volumes_held=400),
    "curvelet": Method(curvelet, CurveletOptions, 80, volumes_held=80),
    "curvelet-adapted": Method(adapted_curvelet, CurveletOptions, 60, volumes_held=60),
    "complementary": Method(complementary, ComplementaryOptions, 100, volumes_held=100),
    "dtcwt": Method(dtcwt, DtcwtOptions, 70, volumes_held=70),
    "microlocal": Method(
        microlocal, MicrolocalOptions, 80, _loading_model("microlocal"), volumes_held=80, is_differentiable=False
    ),
    "mesh": Method(mesh, MeshOptions, 70, with_mesh_read, is_differentiable=False),
    "lowrank": Method(
        lowrank, LowRankOptions, 25, coupling=lambda options: Coupling(whole=options.volume), volumes_held=25
    ),
    "lti": Method(
        learn_the_invisible, LtiOptions, 130, _loading_model("lti"), volumes_held=130, is_differentiable=False
    ),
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
        is_differentiable=False,
    ),
    "unet": Method(unet, UnetOptions, 15, _loading_model("unet"), is_differentiable=False),
    "plug-and-play": Method(
        plug_and_play.plug_and_play,
        plug_and_play.PlugAndPlayOptions,
        40,
        plug_and_play.settle,
        plug_and_play.coupling,
        volumes_held=32,
    ),
}
METHODS = dict(_OWN)
"""lti's own, and those that have been registered."""


def register_method(
    name: str, function: Callable[..., Any], options: type | None = None, *, images_held: int = 30, in_3d: bool = True
) -> None:
    """Add a method, for ``reconstruct``, ``--method``, ``--set``, clusters, reports and ``lti evaluate``.

    An installed package does the same through the entry point group ``lti.methods``.

    Parameters
    ----------
    name : str
        Letters, digits, - and _. A second call with the same name replaces the first.
    function : callable
        ``function(scan, grid, options)`` gets a scan with one leading axis. It returns the image
        ``[slice, row, col]`` in attenuation per unit length, or a ``Reconstruction``. Its docstring describes it.
    options : dataclass, optional
        Its fields, with their types and defaults, are the method's options. By default it is the class that the
        function's third parameter is annotated with.
    images_held : int
        Roughly how many arrays of the image's size it needs at once. The blocks of a volume are sized by this.
    in_3d : bool
        Whether it takes cone beams and other 3D geometries.

    Raises
    ------
    InputError
        If the name is one of lti's own, the function takes other arguments, or an option has no default.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> @dataclass
    ... class Gain:
    ...     gain: float = 1e-3
    >>> def backproject(scan, grid, options):
    ...     return options.gain * lti.Radon(scan.geometry, grid).adjoint(scan.sinogram)
    >>> lti.register_method("backproject", backproject, Gain)
    >>> lti.reconstruct(lti.load("scan.h5"), "backproject", gain=2e-3).settings
    {'gain': 0.002}
    """
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w-]*", name):
        raise InputError(f"a method's name has letters, digits, - and _, unlike {name!r}")
    if name == "auto" or name in _OWN:
        raise InputError(f"{name} is one of lti's own methods: choose another name")
    options, held = options_of(function, options), positive_count("images_held", images_held)
    if taken := {item.name for item in fields(options)} & _KEYWORDS_OF_RECONSTRUCT:
        raise InputError(f"{min(taken)} is a keyword of lti.reconstruct, so no option may have that name")
    METHODS[name] = Method(AddedMethod(name, function), options, held, volumes_held=held * bool(in_3d))


def added_methods() -> dict[str, Method]:
    """Those that a worker in another process may not know."""
    return {name: method for name, method in METHODS.items() if name not in _OWN}


def load_installed_methods() -> Plugins:
    plugins = installed(METHOD_GROUP)
    for name in (name for name in plugins.offered if name not in added_methods()):
        try:
            register_method(name, plugins.offered[name])
        except InputError as error:
            plugins.failures[name] = str(error)
    return plugins


def method_named(name: str) -> Method:
    if name not in METHODS:
        plugins = load_installed_methods()
        if name not in METHODS:
            raise InputError(f"unknown --method {name!r}: choose from auto, {', '.join(METHODS)}{plugins.excuse}")
    return METHODS[name]
