"""Each model is trained from random weights for the same time on one core, on ellipses at 128², 100° and 1% noise.

The figure is the error on 16 test objects over that of tuned TV: the mean of the seeds, with its standard error.
The runs are kept in runs/ablations, and finished ones are not repeated. The core must be free.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from lti.core.configuration import compose_runs
from lti.evaluation.compare import compare
from lti.evaluation.summary import standard_error
from lti.evaluation.tables import with_its_error
from lti.networks.selection import method_of
from lti.networks.store import load_model, read_header
from lti.training.run import train

_FOLDER = Path("runs/ablations")
VARIANTS = {
    "lti": ["model=lti"],
    "unet": ["model=unet"],
    "dense": ["model=lti-dense"],
    "dense-five-scales": ["model=lti-dense", "model.network.shear_levels=[1,1,1,1,1]"],
    "dense-every-pixel": ["model=lti-dense", "model.network.stride=1"],
    "one-stage": ["model=lti", "model.network.schedule.stages=1", "model.module.reuses=3"],
    "no-coefficients": ["model=lti", "model.network.reads_coefficients=false"],
    "fixed-admm": ["model=lti", "model.module.admm_share=0"],
    "cascade": ["model=cascade", "model.module.pool_size=64"],
}


def run(names: Sequence[str] = tuple(VARIANTS), seeds: Sequence[int] = (0, 1, 2)) -> Iterator[dict[str, Any]]:
    paths = [_trained(name, seed) for name in names for seed in seeds]
    ((_, config),) = compose_runs("evaluate", ["count=16"])
    settings: Any = OmegaConf.to_container(config)
    (outcome,) = compare(settings | {"methods": [f"{method_of(load_model(path))}@{path}" for path in paths]})
    ratios = np.reshape([row["l2/tv"] for row in outcome.rows[1:]], (len(names), -1))
    steps = np.reshape([read_header(path)["steps"] for path in paths], ratios.shape)
    for name, own, counts in zip(names, ratios.tolist(), steps, strict=True):
        ratio = with_its_error(float(np.mean(own)), standard_error(own))
        yield {"model": name, "overrides": " ".join(VARIANTS[name]), "steps": int(counts.mean()), "l2/tv": ratio}


def _trained(name: str, seed: int) -> Path:
    path = _FOLDER / name / str(seed) / "model.safetensors"
    overrides = ["experiment=ablation", *VARIANTS[name], f"seed={seed}", f"output={path.parent}", "resume=true"]
    ((_, config),) = compose_runs("train", overrides)
    if not (path.exists() and read_header(path)["minutes"] >= config.minutes):
        train(config)
    return path
