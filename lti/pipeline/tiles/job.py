"""One tile's work. With its rays it is all that a worker needs.

Its ramp filter, its weights and the network's conditions are those of the whole volume, so that neighbouring tiles are
solved alike.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from lti.core.options import Options
from lti.core.progress import listening
from lti.core.reconstruction import Reconstruction
from lti.core.scan import Scan
from lti.methods.registry import METHODS
from lti.operators.radon import Radon
from lti.problem.coarser import Coarser
from lti.problem.result import image_alone
from lti.region.visible import visible_volume


@dataclass(frozen=True)
class TileJob:
    method: str
    options: Options
    coarser: Coarser | None
    """With it, the scan holds what that solution leaves of the data."""
    kept: tuple[slice, ...]
    """The tile without its margin."""
    device: str | None
    is_image_alone: bool
    rays: np.ndarray | None
    """The views' directions along the box's axes, if the missing ones are no wedge within its slices."""

    def run(self, scan: Scan) -> Reconstruction:
        method, scan, grid, coarser = METHODS[self.method], scan.to(self.device), scan.default_grid(), self.coarser
        with image_alone(self.is_image_alone), listening(None):
            if coarser is None or method.finer is None:
                result = method.run(scan, grid, self.options)
            else:
                image, uncertainty = (
                    x if x is None else x.to(self.device) for x in (coarser.image, coarser.uncertainty)
                )
                assert image is not None
                scan = replace(scan, sinogram=scan.sinogram + Radon(scan.geometry, grid)(image))
                result = method.finer(scan, grid, self.options, coarser._replace(image=image, uncertainty=uncertainty))
        if self.rays is not None and not self.is_image_alone:
            result = replace(result, visible=visible_volume(result.image, self.rays))
        result = replace(result, data_residual=None, reference=None).with_tensors(lambda values: values[self.kept])
        return result.with_tensors(lambda values: values.cpu().contiguous() if values.stride(0) else values.cpu())


Jobs = Iterable[tuple[int, TileJob, Scan]]
"""Each with the number of its tile."""
JobRunner = Callable[[Jobs], Iterator[tuple[int, Reconstruction]]]


def in_turn(jobs: Jobs) -> Iterator[tuple[int, Reconstruction]]:
    return ((number, job.run(scan)) for number, job, scan in jobs)
