"""One training run, from a composed configuration to an exported model."""

import atexit
import gc
import logging
import warnings
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

import lightning
import numpy as np
import torch
from hydra.utils import instantiate
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.plugins.environments import LightningEnvironment
from omegaconf import DictConfig, OmegaConf

from lti.core.atomic import disk_errors
from lti.core.configuration import configuration_errors
from lti.core.errors import InputError, positive_count
from lti.core.limits import check_workers
from lti.core.loggers import logged_run, logger_of
from lti.io.authorship import Kind, kind_of
from lti.io.inputs import inputs_collected
from lti.io.outputs import claiming, replacing
from lti.io.volumes import read_volumes
from lti.networks.registry import import_network
from lti.networks.store import load_model, read_header
from lti.training.checkpoints import SaveWithWeights, WholeCheckpoints
from lti.training.data import PhantomData
from lti.training.interruption import SaveOnSignal, StopRequested
from lti.training.models import new_model, plain, resumed_model, stored_shapes
from lti.training.module import Budget, TrainingModule
from lti.training.own_volumes import OwnVolumes

_MOST_SEED = 2**32 - 1


class Trained(NamedTuple):
    path: Path
    steps: int
    scores: dict[str, float]
    stopped_by: int | None = None
    """The signal that ended the run early."""


def train(config: DictConfig, force: bool = False) -> Trained | None:
    """Returns None in the helper processes of a distributed run. With ``force`` an earlier run is replaced."""
    _quieten_lightning()
    folder = Path(config.output)
    last, recorded, exported = folder / "last.ckpt", folder / "config.yaml", folder / "model.safetensors"
    resumed = last if config.resume and last.exists() else None
    is_own_model = config.resume and kind_of(exported) == Kind.TRAINED_MODEL
    _check(config)
    if last.exists() and not (resumed or force):
        raise InputError(f"{folder} holds an earlier run: add resume=true to go on, or choose another output=")
    logger = logger_of(config)
    if config.threads is not None:
        torch.set_num_threads(positive_count("threads", config.threads))
    lightning.seed_everything(config.seed, verbose=False)
    with configuration_errors(TypeError, ValueError, MisconfigurationException), inputs_collected() as inputs:
        data, module = training_objects(config, resumed, exported if is_own_model and not resumed else None)
        every = timedelta(minutes=config.checkpoint_minutes)
        saver = SaveWithWeights(last, exported, config.description, every)
        stopper, settings = SaveOnSignal(last), plain(config.trainer)
        if settings.get("devices") == 1 and settings.get("num_nodes", 1) == 1:
            # Or Lightning would take the job's SLURM or MPI variables for a distributed run.
            settings.setdefault("plugins", [LightningEnvironment()])
        settings["plugins"] = [*settings.get("plugins", ()), WholeCheckpoints()]
        trainer = lightning.Trainer(**settings, logger=logger or False, callbacks=[saver, stopper])

    outputs = [(last, Kind.TRAINED_MODEL), (exported, Kind.TRAINED_MODEL), (recorded, Kind.CONFIGURATION)]
    own = outputs if trainer.is_global_zero else []
    with (
        claiming(own, inputs - {last, recorded} - ({exported} if is_own_model else set()), force) as claim,
        disk_errors(folder),
    ):
        if resumed:
            claim.allow(last)
        if is_own_model:
            claim.allow(exported)
        claim.check()
        if trainer.is_global_zero:
            with replacing(recorded, Kind.CONFIGURATION) as temporary:
                OmegaConf.save(config, temporary)
        with logged_run(logger if trainer.is_global_zero else None, config):
            with suppress(StopRequested):
                trainer.fit(module, data, ckpt_path=resumed, weights_only=True)
                trainer.save_checkpoint(last)
            (scores,) = (not stopper.received and trainer.validate(module, data, verbose=False)) or [{}]
    return Trained(exported, module.steps, dict(scores), stopper.received) if trainer.is_global_zero else None


def training_objects(
    config: DictConfig, last: Path | None = None, weights: Path | None = None
) -> tuple[PhantomData, TrainingModule]:
    """The data and the module of a run. It resumes from the checkpoint ``last``, or from its own exported weights."""
    for target in filter(None, [*config.get("networks", ()), config.model.network.get("_target_")]):
        import_network(str(target))
    volumes, schedule = _own_volumes(config), Budget(config.minutes, **config.schedule)
    model = new_model(config, bool(volumes)) if last is None else resumed_model(config, last)
    if weights is not None:
        model = _with_its_weights(model, weights)
    keywords = {"scanners": config.geometry, "seed": config.seed, "_convert_": "all"}
    if volumes and getattr(getattr(model, "config", None), "volumetric", False):
        data = instantiate(config.data, _target_=OwnVolumes, _partial_=True, **keywords)(volumes)
    else:
        data = instantiate(config.data, **keywords)
    data.workers = config.get("workers")
    module: TrainingModule = instantiate(config.model.module, _partial_=True)(model, schedule)
    data.preparation = module.preparation
    if weights is not None:
        record = read_header(weights)
        module.seconds, module.earlier_steps = 60 * record["minutes"], record["steps"]
    if last is not None and stored_shapes(last) != {name: v.shape for name, v in module.state_dict().items()}:
        raise _another_network(last.parent)
    return data, module


def _with_its_weights(model: torch.nn.Module, weights: Path) -> torch.nn.Module:
    try:
        model.load_state_dict(load_model(weights).state_dict())
    except RuntimeError:
        raise _another_network(weights.parent) from None
    return model


def _another_network(folder: Path) -> InputError:
    return InputError(f"the run in {folder} has another network: resume with it, or choose another output=")


def _own_volumes(config: DictConfig) -> list[np.ndarray]:
    """Those at ``data.path``, unless it holds unrelated images, or the data have blocks of their own."""
    path, is_plain = config.data.get("path"), config.data._target_.endswith(f".{PhantomData.__name__}")
    return read_volumes(Path(path)) if path and is_plain and config.data.families.get("own") else []


def _check(config: DictConfig) -> None:
    if not isinstance(config.seed, int) or not 0 <= config.seed <= _MOST_SEED:
        raise InputError(f"seed must be a whole number from 0 to {_MOST_SEED}, not {config.seed!r}")
    if config.get("workers") not in (None, 0):
        check_workers(positive_count("workers", config.workers), "workers")
    if config.minutes is None and config.trainer.max_steps == -1:
        raise InputError("training would never end: set minutes or trainer.max_steps")


@atexit.register
def _leave_the_process_group() -> None:
    """Lightning does so only for NCCL. A Gloo thread that frees a tensor during the shutdown aborts the process."""
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        gc.collect()  # The wrapper of a finished run holds the group, and so its threads.
        torch.distributed.destroy_process_group()


def _quieten_lightning() -> None:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
