"""One training run, from a composed configuration to an exported model."""

import logging
import warnings
from dataclasses import asdict
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

import lightning
import torch
from hydra.utils import instantiate
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ModelCheckpoint
from omegaconf import DictConfig, OmegaConf

from lti.core.atomic import atomic_path
from lti.core.configuration import configuration_errors
from lti.core.errors import InputError, positive_count
from lti.io.lazy import reading
from lti.networks.store import build_model, load_model, save_model
from lti.training.module import Schedule, TrainingModule

_MOST_SEED = 2**32 - 1


class Trained(NamedTuple):
    path: Path
    steps: int
    scores: dict[str, float]


def train(config: DictConfig) -> Trained | None:
    """Returns None in the helper processes of a distributed run."""
    _quieten_lightning()
    folder = Path(config.output)
    last = folder / "last.ckpt"
    _check(config, last)
    if config.threads is not None:
        torch.set_num_threads(positive_count("threads", config.threads))
    lightning.seed_everything(config.seed, verbose=False)
    with configuration_errors(TypeError, ValueError, MisconfigurationException):
        data = instantiate(config.data, scanners=config.geometry, seed=config.seed, _convert_="all")
        schedule = Schedule(config.minutes, **config.schedule)
        model = _model(config)
        module: TrainingModule = instantiate(config.model.module, _partial_=True)(model, schedule)
        every = timedelta(minutes=config.checkpoint_minutes)
        saver = ModelCheckpoint(folder, "last", train_time_interval=every, enable_version_counter=False)
        trainer = lightning.Trainer(**_plain(config.trainer), logger=instantiate(config.logger), callbacks=[saver])
    with atomic_path(folder / "config.yaml") as temporary:
        OmegaConf.save(config, temporary)

    trainer.fit(module, data, ckpt_path=last if last.exists() else None, weights_only=True)
    trainer.save_checkpoint(last)
    path = folder / "model.safetensors"
    if trainer.is_global_zero:
        record = {"description": config.description, "steps": trainer.global_step, "minutes": module.seconds / 60}
        save_model(model, path, **record)
    (scores,) = trainer.validate(module, data, verbose=False) or [{}]
    if run := getattr(trainer.logger, "_experiment", None):
        getattr(run, "finish", lambda: None)()  # Or wandb would log a whole sweep as one run.
    return Trained(path, trainer.global_step, dict(scores)) if trainer.is_global_zero else None


def _check(config: DictConfig, last: Path) -> None:
    if not isinstance(config.seed, int) or not 0 <= config.seed <= _MOST_SEED:
        raise InputError(f"seed must be a whole number from 0 to {_MOST_SEED}, not {config.seed!r}")
    if config.minutes is None and config.trainer.max_steps == -1:
        raise InputError("training would never end: set minutes or trainer.max_steps")
    if last.exists() and not config.resume:
        raise InputError(f"{last.parent} holds an earlier run: add resume=true to go on, or choose another output=")
    if last.exists():
        with reading(last):
            torch.load(last, weights_only=True, map_location="cpu")["lti"]


def _model(config: DictConfig) -> torch.nn.Module:
    """With ``init``, that model's weights and configuration, under whatever ``model.network`` sets."""
    if config.init is None:
        return build_model(**_plain(config.model.network))
    start: Any = load_model(config.init)
    network = {"kind": start.kind, **asdict(start.config), **_plain(config.model.network)}
    try:
        model = build_model(**network)
        model.load_state_dict(start.state_dict())
    except (RuntimeError, TypeError):
        raise InputError(f"init={config.init} does not fit model.network: match it, or set init=null") from None
    return model


def _plain(node: DictConfig) -> Any:
    return OmegaConf.to_container(node, resolve=True)


def _quieten_lightning() -> None:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
