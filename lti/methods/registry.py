"""Every method, by the name that users give."""

from collections.abc import Callable
from typing import Any, NamedTuple

from lti.core.errors import InputError
from lti.core.grid import Grid
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.methods.cascade import CascadeOptions, cascade
from lti.methods.complementary import ComplementaryOptions, complementary
from lti.methods.curvelet import CurveletOptions, adapted_curvelet, curvelet
from lti.methods.dtcwt import DtcwtOptions, dtcwt
from lti.methods.fbp import FbpOptions, fbp
from lti.methods.invisible import LtiOptions, learn_the_invisible
from lti.methods.lowrank import LowRankOptions, lowrank
from lti.methods.lsqr import LsqrOptions, lsqr
from lti.methods.mesh import MeshOptions, mesh
from lti.methods.microlocal import MicrolocalOptions, microlocal
from lti.methods.options import Options
from lti.methods.shearlet import ShearletOptions, shearlet
from lti.methods.shearlet_tv import ShearletTvOptions, shearlet_tv
from lti.methods.sirt import SirtOptions, sirt
from lti.methods.tv import TvOptions, tv
from lti.methods.unet import UnetOptions, unet

AUTO_SUMMARY = "cascade, or tv where the model does not suit the scan or little is missing; says which it took."


class Method(NamedTuple):
    run: Callable[[Scan, Grid, Any], Reconstruction]
    """Takes a scan with one leading axis."""
    options: type[Options]
    images_held: int
    """Roughly how many arrays of the image's size it needs at once, for the memory estimate."""

    @property
    def summary(self) -> str:
        return (self.run.__doc__ or "").splitlines()[0]


METHODS: dict[str, Method] = {
    "fbp": Method(fbp, FbpOptions, 10),
    "sirt": Method(sirt, SirtOptions, 15),
    "lsqr": Method(lsqr, LsqrOptions, 15),
    "tv": Method(tv, TvOptions, 30),
    "shearlet": Method(shearlet, ShearletOptions, 110),
    "shearlet-tv": Method(shearlet_tv, ShearletTvOptions, 400),
    "curvelet": Method(curvelet, CurveletOptions, 80),
    "curvelet-adapted": Method(adapted_curvelet, CurveletOptions, 60),
    "complementary": Method(complementary, ComplementaryOptions, 100),
    "dtcwt": Method(dtcwt, DtcwtOptions, 70),
    "microlocal": Method(microlocal, MicrolocalOptions, 80),
    "mesh": Method(mesh, MeshOptions, 70),
    "lowrank": Method(lowrank, LowRankOptions, 25),
    "lti": Method(learn_the_invisible, LtiOptions, 130),
    "cascade": Method(cascade, CascadeOptions, 80),
    "unet": Method(unet, UnetOptions, 15),
}


def method_named(name: str) -> Method:
    if name not in METHODS:
        raise InputError(f"unknown --method {name!r}: choose from auto, {', '.join(METHODS)}")
    return METHODS[name]
