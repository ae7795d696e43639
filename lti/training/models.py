"""The model that a training run starts from, or resumes with.

To add parts to the model of ``init``, set ``model.network.volumetric``, whose new layers start at zero, or
``detail_network`` or ``block_network``, whose U-Nets start as copies.
"""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from lti.core.errors import InputError
from lti.io.lazy import reading
from lti.networks.registry import name_of, network_named
from lti.networks.store import build_model, grown_from, load_model

_OPTIONAL_LAYERS = {"volumetric": "unet.context_stem.", "detail_network": "detail.", "block_network": "block."}
"""A cascade's switches that add weights, and how the names of those begin."""


def stored_shapes(last: Path) -> dict[str, torch.Size]:
    return {name: values.shape for name, values in _checkpoint(last)["state_dict"].items()}


def _checkpoint(last: Path) -> dict[str, Any]:
    with reading(last):
        checkpoint = torch.load(last, weights_only=True, map_location="cpu")
        if "lti" not in checkpoint:
            raise InputError(f"{last} is no checkpoint of lti: choose another output=")
        return checkpoint


def resumed_model(config: DictConfig, last: Path) -> torch.nn.Module:
    """The network that the run began with, though its experiment or its ``init`` may have grown since."""
    network, earlier, init = plain(config.model.network), None, config.init
    if (recorded := last.with_name("config.yaml")).is_file():
        with reading(recorded):
            stored = OmegaConf.load(recorded)
            earlier, init = plain(stored.model.network), stored.init
            if "cascade" in stored.model and "cascade" in config.model:
                config.model.cascade = stored.model.cascade
    earlier = network if earlier is None else earlier
    if ("schedule" in earlier) != ("schedule" in network):  # Its experiment has another class of cascade now.
        network = earlier
    if changed := [
        f"model.network.{key}={value}" for key, value in earlier.items() if network.get(key, value) != value
    ]:
        raise InputError(
            f"the run in {last.parent} has another network ({', '.join(changed)}): "
            "resume with it, or choose another output="
        )
    config.model.network, config.init = earlier, init
    if "schedule" in (described := _checkpoint(last)["lti"].get("network", {})):
        return build_model(**described)
    start: Any = None if init is None else load_model(init)
    settings = {**({} if start is None else asdict(start.config)), **_settings(config, start)}
    if settings["kind"] == "cascade" and "network" not in settings:
        names = stored_shapes(last)
        settings |= {key: any(n.startswith(f"model.{start}") for n in names) for key, start in _OPTIONAL_LAYERS.items()}
        settings |= {} if settings["volumetric"] else {"interval_factors": ()}
    return build_model(**settings)


def new_model(config: DictConfig, has_volumes: bool = False) -> torch.nn.Module:
    """With ``init``, that model's weights and configuration, under whatever ``model.network`` sets."""
    if config.init is None:
        return build_model(**_settings(config))
    network = _settings(config, start := load_model(config.init))
    if not (has_volumes or config.data.get("block_share")) and getattr(start.config, "block_network", False):
        network.setdefault("block_network", False)  # It would stay untrained, and volumes would gain nothing.
    try:
        return grown_from(start, **network)
    except (RuntimeError, TypeError):
        raise InputError(f"init={config.init} does not fit model.network: match it, or set init=null") from None


def _settings(config: DictConfig, start: Any = None) -> dict[str, Any]:
    """The arguments of ``build_model``. A ``_target_`` is only looked up, since a resumed run reads it from a file."""
    network = plain(config.model.network)
    if (target := network.pop("_target_", None)) is None:
        return network
    if network.pop("kind", "cascade") != "cascade":
        raise InputError("a network of your own is a stage of the cascade: add model=own")
    cascade = {key: value for key, value in config.model.get("cascade", {}).items() if value is not None}
    arguments = {**getattr(start and start.config, "arguments", {}), **network}
    return {"kind": "cascade", **cascade, "network": name_of(network_named(str(target))), "arguments": arguments}


def plain(node: DictConfig) -> Any:
    return OmegaConf.to_container(node, resolve=True)
