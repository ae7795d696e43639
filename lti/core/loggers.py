"""The logger of a run of ``lti train`` or ``lti evaluate``."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from lti.core.configuration import configuration_errors, is_wandb
from lti.core.errors import InputError


def logger_of(config: DictConfig) -> Any:
    """One of Lightning's, which has written nothing yet, or None."""
    if is_wandb(config) and find_spec("wandb") is None:
        raise InputError("logger=wandb needs the extra wandb: pip install 'lti-tomo[wandb]'")
    with configuration_errors():
        return instantiate(config.get("logger"))


@contextmanager
def logged_run(logger: Any, config: DictConfig) -> Iterator[None]:
    """Logs the resolved configuration, and ends the run. Otherwise wandb would log a whole sweep as one."""
    if logger:
        logger.log_hyperparams(OmegaConf.to_container(config, resolve=True))
    try:
        yield
    finally:
        if logger:
            logger.finalize("success")
        if logger and is_wandb(config):
            logger.experiment.finish()
