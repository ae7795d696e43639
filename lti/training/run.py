"""One training run, from a composed configuration to an exported model."""

import logging
import warnings
from contextlib import suppress
from dataclasses import asdict
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

import lightning
import torch
from hydra.utils import instantiate
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from omegaconf import DictConfig, OmegaConf

from lti.core.atomic import atomic_path
from lti.core.configuration import configuration_errors
from lti.core.errors import InputError, positive_count
from lti.io.lazy import reading
from lti.networks.store import build_model, grown_from, load_model, save_model
from lti.training.data import PhantomData
from lti.training.interruption import SaveOnSignal, StopRequested
from lti.training.module import Schedule, TrainingModule

_MOST_SEED = 2**32 - 1
_OPTIONAL_LAYERS = {"volumetric": "unet.context_stem.", "detail_network": "detail.", "block_network": "block."}
"""A cascade's switches that add weights, and how the names of those begin."""


class Trained(NamedTuple):
    path: Path
    steps: int
    scores: dict[str, float]
    stopped_by: int | None = None
    """The signal that ended the run early."""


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
        data, module = training_objects(config, last if last.exists() else None)
        every = timedelta(minutes=config.checkpoint_minutes)
        saver = ModelCheckpoint(folder, "last", train_time_interval=every, enable_version_counter=False)
        stopper, settings = SaveOnSignal(last), _plain(config.trainer)
        if settings.get("devices") == 1 and settings.get("num_nodes", 1) == 1:
            # Or Lightning would take the job's SLURM or MPI variables for a distributed run.
            settings.setdefault("plugins", [LightningEnvironment()])
        trainer = lightning.Trainer(**settings, logger=instantiate(config.logger), callbacks=[saver, stopper])
    with atomic_path(folder / "config.yaml") as temporary:
        OmegaConf.save(config, temporary)

    with suppress(StopRequested):
        trainer.fit(module, data, ckpt_path=last if last.exists() else None, weights_only=True)
        trainer.save_checkpoint(last)
    path = folder / "model.safetensors"
    if trainer.is_global_zero:
        record = {"description": config.description, "steps": trainer.global_step, "minutes": module.seconds / 60}
        save_model(module.model, path, **record)
    (scores,) = (not stopper.received and trainer.validate(module, data, verbose=False)) or [{}]
    if run := getattr(trainer.logger, "_experiment", None):
        getattr(run, "finish", lambda: None)()  # Or wandb would log a whole sweep as one run.
    return Trained(path, trainer.global_step, dict(scores), stopper.received) if trainer.is_global_zero else None


def training_objects(config: DictConfig, last: Path | None = None) -> tuple[PhantomData, TrainingModule]:
    """The data and the module of a run. ``last`` is the checkpoint that it resumes from."""
    data = instantiate(config.data, scanners=config.geometry, seed=config.seed, _convert_="all")
    schedule = Schedule(config.minutes, **config.schedule)
    model = _model(config) if last is None else _resumed_model(config, last)
    module: TrainingModule = instantiate(config.model.module, _partial_=True)(model, schedule)
    if last is not None and _stored_shapes(last) != {name: v.shape for name, v in module.state_dict().items()}:
        raise InputError(f"the run in {last.parent} has another network: resume with it, or choose another output=")
    return data, module


def _check(config: DictConfig, last: Path) -> None:
    if not isinstance(config.seed, int) or not 0 <= config.seed <= _MOST_SEED:
        raise InputError(f"seed must be a whole number from 0 to {_MOST_SEED}, not {config.seed!r}")
    if config.minutes is None and config.trainer.max_steps == -1:
        raise InputError("training would never end: set minutes or trainer.max_steps")
    if last.exists() and not config.resume:
        raise InputError(f"{last.parent} holds an earlier run: add resume=true to go on, or choose another output=")


def _stored_shapes(last: Path) -> dict[str, torch.Size]:
    with reading(last):
        checkpoint = torch.load(last, weights_only=True, map_location="cpu")
        if "lti" not in checkpoint:
            raise InputError(f"{last} is no checkpoint of lti: choose another output=")
        return {name: values.shape for name, values in checkpoint["state_dict"].items()}


def _resumed_model(config: DictConfig, last: Path) -> torch.nn.Module:
    """The network that the run began with, though its experiment or its ``init`` may have grown since."""
    network, earlier, init = _plain(config.model.network), None, config.init
    if (recorded := last.with_name("config.yaml")).is_file():
        with reading(recorded):
            stored = OmegaConf.load(recorded)
            earlier, init = _plain(stored.model.network), stored.init
    earlier = network if earlier is None else earlier
    if changed := [
        f"model.network.{key}={value}" for key, value in earlier.items() if network.get(key, value) != value
    ]:
        raise InputError(
            f"the run in {last.parent} has another network ({', '.join(changed)}): "
            "resume with it, or choose another output="
        )
    config.model.network, config.init = earlier, init
    settings = {**({} if init is None else asdict(load_model(init).config)), **earlier}  # type: ignore[call-overload]
    if settings["kind"] == "cascade":
        names = _stored_shapes(last)
        settings |= {key: any(n.startswith(f"model.{start}") for n in names) for key, start in _OPTIONAL_LAYERS.items()}
        settings |= {} if settings["volumetric"] else {"interval_factors": ()}
    return build_model(**settings)


def _model(config: DictConfig) -> torch.nn.Module:
    """With ``init``, that model's weights and configuration, under whatever ``model.network`` sets."""
    if config.init is None:
        return build_model(**_plain(config.model.network))
    start = load_model(config.init)
    network = _plain(config.model.network)
    if not config.data.get("block_share") and getattr(start.config, "block_network", False):
        network.setdefault("block_network", False)  # It would stay untrained, and volumes would gain nothing.
    try:
        return grown_from(start, **network)
    except (RuntimeError, TypeError):
        raise InputError(f"init={config.init} does not fit model.network: match it, or set init=null") from None


def _plain(node: DictConfig) -> Any:
    return OmegaConf.to_container(node, resolve=True)


def _quieten_lightning() -> None:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
