"""A user's own scanner, for fine-tuning."""

from pathlib import Path
from typing import Any

from numpy.random import Generator

from lti.core.geometry import Geometry
from lti.io.load_options import LoadOptions
from lti.phantoms.scanners import Scanners
from lti.pipeline.scan_file import ScanFile
from lti.problem.problem import Problem
from lti.problem.scales import canonical


class OwnScanner(Scanners):
    """The geometry and noise of one scan, as the network will meet them: binned, and with the wedge upright.

    Training images are taken to fill the scan's image.
    """

    seen: Geometry
    side: float

    def __init__(self, scan: str, resolution: int = 128, **keywords: Any) -> None:
        sample = ScanFile(Path(scan), LoadOptions.of(keywords)).sample
        view = canonical(Problem.of(sample, sample.default_grid()), resolution, round_field=True)
        share = max(float(view.problem.noise.max() / view.problem.data.abs().max()), 1e-3)
        super().__init__(noise=(share / 1.5, share * 1.5))
        vars(self).update(seen=view.problem.geometry, side=view.problem.grid.extent, turn_deg=view.turn_deg)

    def geometry(self, rng: Generator, size: int) -> Geometry:
        return self.seen.in_units_of(self.side / size)
