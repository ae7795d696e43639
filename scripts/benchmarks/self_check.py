"""auto's check on validation pairs of an object and a model: the ratios that it sees, and the true error over TV's."""

import itertools
from collections.abc import Iterator
from typing import Any

import torch

from lti.evaluation.datasets import Setting, simulated_cases
from lti.evaluation.metrics import relative_error
from lti.networks.store import build_model, load_model
from lti.pipeline.choose import TOLERATED_RATIO, withheld_errors
from lti.pipeline.reconstruct import make_plan, reconstruct
from lti.problem.source import InMemory

_SCANS = (
    ("ellipses", 64, 100),
    ("ellipses", 128, 120),
    ("porous", 96, 120),
    ("shapes", 96, 60),
    ("ct", 224, 120),
    ("ellipses", 96, 30),
    ("shapes", 80, 40),
)


def run() -> Iterator[dict[str, Any]]:
    torch.manual_seed(0)
    broken: Any = build_model("cascade", widths=[8, 8, 8, 8])
    torch.nn.init.normal_(broken.unet.head.weight, std=0.02)
    models = {name: load_model(name) for name in ("general", "ct", "discs")}
    damaged: Any = load_model("general")
    damaged.unet.head.weight.mul_(1 + 2 * torch.randn_like(damaged.unet.head.weight))
    models["general, damaged"] = damaged
    models |= {"untrained": build_model("cascade", widths=[8, 8, 8, 8], volumetric=True), "broken": broken}
    models["untrained, two networks"] = build_model("cascade", widths=[8] * 4, volumetric=True, detail_network=True)
    for (dataset, size, arc), noise in itertools.product(_SCANS, (0.005, 0.03)):
        for scan, truth, *_ in simulated_cases(Setting(dataset, size, arc, noise, arc // 2 + 1), "validation", 1):
            classical = relative_error(reconstruct(scan, "tv").image, truth)
            for name, model in models.items():
                error = relative_error(reconstruct(scan, "cascade", model=model).image, truth)
                plans = [make_plan(scan, "cascade", None, model, {}), make_plan(scan, "tv", None, None, {})]
                learned, baseline = withheld_errors(InMemory(scan), plans)
                yield {
                    "objects": f"{dataset}, {size}², {arc}°",
                    "noise": noise,
                    "model": name,
                    "withheld error over TV's": learned / baseline,
                    "kept": learned <= TOLERATED_RATIO * baseline,
                    "error over TV's": error / classical,
                }
