"""microlocal's F1 within 2 pixels at 512², on four real teaching discs, each cut to two arcs of 60°.

Their beam hardening is estimated from the arc, as the command does, or corrected by the curve of the model discs, which
was fitted to these same discs.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lti.evaluation.boundaries import boundary_scores
from lti.evaluation.datasets import Setting, cases
from lti.evaluation.summary import standard_error
from lti.evaluation.tables import with_its_error
from lti.methods.microlocal import microlocal_steps
from lti.networks.store import load_model
from lti.pipeline.load import calibrate


def run() -> Iterator[dict[str, Any]]:
    discs: Any = load_model("discs").config
    for name, hardening in {"estimated": None, "known": ",".join(map(str, discs.hardening))}.items():
        scores = []
        for case in cases(Setting("teaching", 512, 60), "test", 2):
            scan = calibrate(case.scan, hardening=hardening)
            found = microlocal_steps(scan).boundary[0].numpy()
            scores.append(boundary_scores(found, case.truth.numpy(), scan.geometry.wedge)["f1"])
        yield {"hardening": name, "f1": with_its_error(float(np.mean(scores)), standard_error(scores))}
