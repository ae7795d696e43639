"""Model files: safetensors, with the model's kind and configuration as JSON in the metadata."""

import copy
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import nn

from lti.core.errors import InputError
from lti.core.resources import shipped_folder
from lti.io.authorship import kind_of_model
from lti.io.inputs import note_inputs
from lti.io.outputs import replacing
from lti.networks.cascade import CascadeConfig, CascadeModel
from lti.networks.growth import take_over
from lti.networks.invisible import LtiConfig, LtiModel, StagedLti, StagedLtiConfig
from lti.networks.microlocal import MicrolocalConfig, MicrolocalModel
from lti.networks.own import OwnCascade, OwnConfig
from lti.networks.registry import Builder, name_of
from lti.networks.two_networks import TwoNetworkCascade, TwoNetworkConfig

FORMAT_VERSION = 6
"""Version 2 adds volumetric cascades, 3 their detail network and half precision, 4 their block network, 5 a
user's own network, and 6 the models of two networks. A model is written in the earliest of 4 to 6 that holds it."""

_KINDS: dict[str, tuple[Any, Any]] = {
    CascadeModel.kind: (CascadeModel, CascadeConfig),
    LtiModel.kind: (LtiModel, LtiConfig),
    MicrolocalModel.kind: (MicrolocalModel, MicrolocalConfig),
}


def build_model(kind: str, *, builder: Builder | None = None, **config: Any) -> nn.Module:
    """An untrained model, from plain values. ``builder`` is the class of a user's network, if it is not registered."""
    if kind not in _KINDS:
        raise InputError(f"unknown kind of model {kind!r}: choose from {', '.join(_KINDS)}")
    config = {key: tuple(value) if isinstance(value, list) else value for key, value in config.items()}
    if kind == OwnCascade.kind and "network" in config:
        return OwnCascade(OwnConfig(**config), builder)
    if kind == TwoNetworkCascade.kind and "schedule" in config:
        return TwoNetworkCascade(TwoNetworkConfig(**config))
    if kind == StagedLti.kind and "schedule" in config:
        return StagedLti(StagedLtiConfig(**config))
    model_type, config_type = _KINDS[kind]
    return model_type(config_type(**config))


def grown_from(start: Any, /, **config: Any) -> nn.Module:
    """A model with the weights of ``start``. What ``config`` adds changes nothing yet.

    New layers begin at zero, and a new detail or block network as a copy of the first one. The block network may be
    dropped, and linked slices then take the first.
    """
    if "schedule" in config or isinstance(start, TwoNetworkCascade):
        return _two_networks_from(start, config)
    model: Any = build_model(**{"kind": start.kind, **asdict(start.config), **config})
    added, lost = model.load_state_dict(start.state_dict(), strict=False)
    copies = {name.split(".")[0] for name in added} & {"detail", "block"}
    for network in copies:
        model.get_submodule(network).load_state_dict(model.unet.state_dict())
    lost = [name for name in lost if not name.startswith("block.")]
    if lost or any(model.get_parameter(name).any() for name in added if name.split(".")[0] not in copies):
        raise RuntimeError("the layers differ")
    return model


def _two_networks_from(start: Any, config: dict[str, Any]) -> nn.Module:
    config = {key: value for key, value in config.items() if (key, value) != ("block_network", False)}  # It has none.
    if isinstance(start, TwoNetworkCascade):
        schedule = asdict(start.schedule) | config.get("schedule", {})
        model: Any = build_model(**{"kind": start.kind, **asdict(start.config), **config, "schedule": schedule})
        rest = {name: each for name, each in start.state_dict().items() if not name.startswith(("shapes", "detail"))}
        model.load_state_dict(rest, strict=False)
        shapes = start.shapes
    elif type(start) is CascadeModel:
        model, shapes = build_model(**config), copy.deepcopy(start.block or start.unet)
        # One was trained from the other, so their mean serves for both. PhantomNet takes single slices alone.
        for own, other in zip(shapes.parameters(), start.unet.parameters(), strict=True):
            own.data.lerp_(other, 1 if isinstance(model, StagedLti) else 0.5)
    else:
        raise RuntimeError("the layers differ")
    take_over(model.shapes, shapes)
    take_over(model.detail, start.detail or shapes)
    return model


def save_model(model: Any, path: str | Path, force: bool = False, **record: Any) -> None:
    """Write a model as a ``.safetensors`` file, which ``model=`` and ``--model`` take.

    Parameters
    ----------
    model : torch.nn.Module
        From ``load_model``, or the ``model`` of a result that was adapted.
    path : str or Path
        It appears only when it is complete.
    force : bool
        Replace any file there. Otherwise only a model that this function saved is replaced, and never a trained one.
    **record
        How the model was made, as values that JSON can hold.

    Raises
    ------
    InputError
        If ``model`` is none of lti's, or ``path`` cannot be written.

    Examples
    --------
    >>> lti.save_model(lti.load_model("unet"), "copy.safetensors", description="a copy")
    """
    if not hasattr(model, "kind"):
        raise InputError(f"save_model takes a model of lti, not {type(model).__name__}")
    version = {OwnCascade: 5, TwoNetworkCascade: 6, StagedLti: 6}.get(type(model), 4)
    header = {**record, "format_version": version, "kind": model.kind, "config": asdict(model.config)}
    header |= {"intervals": "borrowed"} if getattr(model, "borrows_intervals", False) else {}
    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in model.state_dict().items()}
    tensors = {name: tensor.half() if version >= 6 else tensor for name, tensor in tensors.items()}
    with replacing(Path(path), kind_of_model(record), force) as temporary:
        temporary.write_bytes(save(tensors, {"lti": json.dumps(header)}))


def shipped_models() -> dict[str, Path]:
    return {path.stem: path for path in sorted(shipped_folder("checkpoints").glob("*.safetensors"))}


def model_path(name: str | Path) -> Path:
    shipped = shipped_models()
    if str(name) in shipped:
        return shipped[str(name)]
    if not (path := Path(name)).is_file():
        raise InputError(f"--model {name} is neither a file nor a shipped model ({', '.join(shipped)})")
    note_inputs(path)
    return path


def read_header(path: Path) -> dict[str, Any]:
    try:
        with safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})["lti"])
        version = int(header["format_version"])
    except (SafetensorError, OSError, KeyError, ValueError, TypeError):
        raise InputError(f"{path} is not a model: --model takes the .safetensors file that lti train exports") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{path} is a model of format {version}, from a later release: upgrade lti")
    return header


def load_model(name: str | Path, network: Builder | None = None) -> nn.Module:
    """Load a model, ready for inference.

    Parameters
    ----------
    name : str or Path
        A name that ``lti models`` lists, or a ``.safetensors`` file.
    network : type, optional
        For a model with a network of your own: its class, unless that is registered. A file never imports code.

    Returns
    -------
    torch.nn.Module
        With its ``kind`` and its ``config``. Pass it to ``reconstruct`` to load it only once.

    Raises
    ------
    InputError
        If the file is missing, damaged, no model, or from a later release, or if its network is not registered.

    Examples
    --------
    >>> lti.load_model("general").config.resolution
    128
    """
    path = model_path(name)
    header = read_header(path)
    with safe_open(path, "pt") as file:
        tensors = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
    tensors = {key: tensor.float() if tensor.dtype == torch.float16 else tensor for key, tensor in tensors.items()}
    is_own = isinstance(header.get("config"), dict) and "network" in header["config"]
    if network is not None and not is_own:
        raise InputError(f"{path} has one of lti's own networks, and takes no {name_of(network)}")
    try:
        # Ours are built without memory first, so a damaged header cannot ask for gigabytes. A user's may hold buffers
        # that are not stored.
        with torch.random.fork_rng([]) if is_own else torch.device("meta"):
            model = build_model(header["kind"], builder=network, **header["config"])
        model.load_state_dict(tensors, assign=not is_own)
    except (KeyError, TypeError, RuntimeError, IndexError):
        changed = ", or its network's class has changed" * is_own
        raise InputError(f"{path} is damaged{changed}: its weights do not fit its configuration") from None
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise InputError(f"{path} is damaged: its weights hold NaN or infinite values")
    vars(model).update({"borrows_intervals": True} if header.get("intervals") == "borrowed" else {})
    model = model if is_own else model.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    return model.requires_grad_(False).eval()
