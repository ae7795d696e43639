"""The beam-hardening curve of the model `discs`, fitted to path lengths through the teaching segmentations."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lti.evaluation.datasets import TEACHING_DISCS, teaching_scan
from lti.operators.radon import Radon
from lti.problem.hardening import fit_hardening


def run() -> Iterator[dict[str, Any]]:
    sinograms, lengths = [], []
    for name in (*TEACHING_DISCS, "solid_disc"):
        full, mask = teaching_scan(name)
        scan = full.views(np.arange(0, 720, 8))
        sinograms.append(scan.sinogram)
        lengths.append(Radon(scan.geometry, scan.default_grid())(mask.float()))
    yield {f"y^{power}": coefficient for power, coefficient in enumerate(fit_hardening(sinograms, lengths))}
