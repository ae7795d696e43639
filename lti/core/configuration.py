"""Hydra's compose API, with multirun, and with its errors as one line."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from functools import lru_cache

from hydra import compose, initialize_config_dir
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from lti.core.errors import InputError
from lti.core.resources import shipped_folder

_KINDS = {"data": "data._target_", "geometry": "geometry._target_", "model": "model.network.kind"}
"""For each group of the training configuration, the key that names its class."""
_UNTELLING = ("logger", "output=", "name=", "experiment=", "resume=")
"""Overrides that are left out of a run's name."""


def compose_runs(name: str, overrides: Sequence[str], multirun: bool = False) -> list[tuple[list[str], DictConfig]]:
    """Each run's overrides and configuration. Runs of a sweep write to numbered folders under ``output``."""
    with configuration_errors(), initialize_config_dir(str(shipped_folder("configs")), version_base="1.3"):
        parsed = OverridesParser.create().parse_overrides(list(overrides))
        if not multirun and (swept := [item.input_line for item in parsed if item.is_sweep_override()]):
            raise InputError(f"{swept[0]} is a sweep: add --multirun, or write a list as [a,b]")
        sweep = BasicSweeper.split_arguments(parsed, None)[0] if multirun else [list(overrides)]
        runs = [(chosen, _composed(name, chosen)) for chosen in sweep]
        began = f"{datetime.now():%Y-%m-%d %H:%M:%S}"
        for number, (chosen, config) in enumerate(runs):
            if {"methods", "minutes"} <= set(config):
                raise InputError(f"that experiment is for lti {'evaluate' if name == 'train' else 'train'}")
            config.output = f"{config.output}/{number}" if multirun else str(config.output)
            if missing := OmegaConf.missing_keys(config):
                raise InputError(f"{min(missing)} has no value: give {min(missing)}=...")
            OmegaConf.resolve(config)
            if is_wandb(config):
                _name_the_run(config, chosen, f"{config.name} {began}" if multirun else None)
    return runs


def is_wandb(config: DictConfig) -> bool:
    return str(OmegaConf.select(config, "logger._target_")).endswith("WandbLogger")


def _name_the_run(config: DictConfig, overrides: list[str], group: str | None) -> None:
    telling = [each for each in overrides if not each.lstrip("+~").startswith(_UNTELLING)]
    for key, text in (("name", " ".join([str(config.name), *telling])), ("group", group)):
        if text and config.logger.get(key, "") is None:
            config.logger[key] = text.replace("${", r"\${")


def _composed(name: str, overrides: list[str]) -> DictConfig:
    """An experiment's settings are for its own kind of data, model and scanner. They lapse under another."""
    config, keys = compose(name, overrides), [override.lstrip("+~").split("=")[0] for override in overrides]
    if name != "train" or "experiment" not in keys:
        return config
    recipe = _training(overrides[keys.index("experiment")])
    if "minutes" not in recipe or "methods" in recipe:
        return config
    for group, kind in _KINDS.items():
        if _class_of(config, kind) != _class_of(recipe, kind):
            own = [override for override, key in zip(overrides, keys, strict=True) if key.split(".")[0] == group]
            config[group] = _training(*own)[group]
    shapes = [
        [_class_of(each, _KINDS["model"]), *(each.model.network.get(key) for key in ("widths", "depths"))]
        for each in (recipe, config)
    ]
    is_other = any(old and new and old != new for old, new in zip(*shapes, strict=True))
    if "init" not in keys and (is_other or "_target_" in set(config.model.network)):
        config.init = None  # The experiment's weights are those of another network.
    return config


def _class_of(config: DictConfig, key: str) -> tuple[str | None, bool]:
    """Of the two classes of cascade, that of two networks has a schedule."""
    return OmegaConf.select(config, key), key == _KINDS["model"] and "schedule" in config.model.network


@lru_cache(maxsize=64)
def _training(*overrides: str) -> DictConfig:
    """The runs of a sweep need the same ones. Assigning a part of it makes a copy."""
    return compose("train", list(overrides))


@contextmanager
def configuration_errors(*also: type[Exception]) -> Iterator[None]:
    kinds: tuple[type[Exception], ...] = (HydraException, OmegaConfBaseException, *also)
    try:
        yield
    except InputError:
        raise
    except kinds as error:
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        lines = [line.strip() for line in str(error).splitlines() if line.strip()]
        said = " ".join(lines).split("Config search path")[0].split("See https")[0]
        raise InputError(f"bad configuration: {said[:400].strip()}") from error
