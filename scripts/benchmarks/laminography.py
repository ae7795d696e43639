"""Plates 24 voxels thick and wider than a detector of 96², 72 views about an axis tilted by 40°, 1% noise.

Figures are correlations with the truth inside the plate. No option is given.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lti.evaluation.datasets import Setting, cases
from lti.pipeline.reconstruct import reconstruct
from lti.report.sheet import save_sheet


def run(methods: tuple[str, ...] = ("fbp", "tv", "cascade", "auto")) -> Iterator[dict[str, Any]]:
    for name in ("plate", "ketton", "fibres"):
        (case,) = cases(Setting(name, 96, 360, 0.01, 72, scanner="laminography"), "test", 1)
        volumes = {method: reconstruct(case.scan, method).image for method in methods}
        truth = case.truth[case.inside].flatten()
        yield {
            "material": name,
            "thickness found": int(volumes["auto"].flatten(1).any(1).sum()),
            **{method: float(np.corrcoef(v[case.inside].flatten(), truth)[0, 1]) for method, v in volumes.items()},
        }
        if name == "plate":
            shown = {"truth": case.truth, "fbp": volumes["fbp"], "auto": volumes["auto"]}
            rows = [[(label, v.select(axis, 48).numpy()) for label, v in shown.items()] for axis in (0, 1)]
            save_sheet(rows, Path("docs/images/laminography.png"), 192, (-0.3, 2.1), force=True)
