"""The 3D projector and FDK beside RTK's quickest CPU code: 128³, 60 views of 192² over a full turn, in seconds."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from lti.core.cone_beam import ConeBeam
from lti.core.grid import Grid
from lti.evaluation.metrics import relative_error
from lti.operators.radon import Radon
from lti.operators.radon3d.fdk import fdk
from lti.phantoms.ellipsoids import draw_ellipsoids, project_ellipsoids, random_ellipsoids
from scripts.benchmarks._timing import fastest
from scripts.benchmarks.peers.rtk import RtkScanner

_GRID = Grid((128, 128, 128))


def run(device: str = "cpu") -> Iterator[dict[str, Any]]:
    # At a pitch of 1 the detector covers the whole volume in every view; at 2/3, the cylinder inside it.
    for tilt, pitch in ((0, 1), (0, 2 / 3), (30, 1)):
        distances = {"source_origin": 512, "source_detector": 1024}
        geometry = ConeBeam(np.arange(60) * 6, (192, 192), 2 * pitch, axis_tilt_deg=tilt, **distances)
        yield {"axis tilt": tilt, "ray pitch in voxels": pitch, **_row(geometry, device)}


def _row(geometry: ConeBeam, device: str) -> dict[str, float]:
    ellipsoids, radon, peer = random_ellipsoids(58), Radon(geometry, _GRID), RtkScanner(geometry, _GRID)
    volume, exact = draw_ellipsoids(ellipsoids, _GRID), project_ellipsoids(ellipsoids, geometry)
    x, y, its_x, its_y = torch.from_numpy(volume), torch.from_numpy(exact), peer.volume(volume), peer.projections(exact)
    x, data, timed = x.to(device), y.to(device), partial(fastest, repeats=3, device=device)
    theirs, ours = timed(lambda: peer.backward(peer.forward(its_x)), lambda: radon.adjoint(radon(x)))
    row = {"RTK's pair": theirs, "forward plus adjoint": ours, "times RTK": theirs / ours}
    row["off exact"] = relative_error(radon(x).cpu(), y)
    row["RTK off exact"] = relative_error(torch.from_numpy(peer.projection_array(peer.forward(its_x))), y)
    if geometry.axis_tilt_deg:
        return row
    theirs, ours = timed(lambda: peer.fdk(its_y), lambda: fdk(data, geometry, _GRID))
    # RTK leaves out the views in which a voxel misses the detector, so only what all views see is compared.
    seen = torch.from_numpy(sum(axis**2 for axis in _GRID.coordinates()) < 62**2)
    image = fdk(data, geometry, _GRID).cpu()
    off = relative_error(image * seen, torch.from_numpy(peer.volume_array(peer.fdk(its_y))) * seen)
    return row | {"RTK's FDK": theirs, "FDK": ours, "FDK, times RTK": theirs / ours, "FDK off RTK": off}
