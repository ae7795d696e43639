"""From what a user passed as a model to a network that is ready to run."""

import copy
import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from lti.core.errors import InputError
from lti.networks.store import load_model


@dataclass(frozen=True, repr=False)
class NamedModel:
    """A model that is loaded once, and travels with a plan."""

    network: Any
    name: str

    def __reduce__(self) -> tuple[Any, ...]:
        """It travels on the host, or every worker would unpack it on the GPU that made the plan."""
        is_away = hasattr(self.network, "kind") and next(self.network.parameters()).device.type != "cpu"
        return NamedModel, (copy.deepcopy(self.network).cpu() if is_away else self.network, self.name)

    def __repr__(self) -> str:
        """Changes with the weights, so that a resumed run notices another model under the same name."""
        tensors = self.network.state_dict().values() if isinstance(self.network, nn.Module) else ()
        weights = b"".join(each.cpu().contiguous().flatten().view(torch.uint8).numpy().tobytes() for each in tensors)
        described = getattr(self.network, "config", getattr(self.network, "__qualname__", self.network))
        return f"{self.name} {described} {hashlib.sha256(weights).hexdigest()}"


def named_model(given: Any, default: str) -> NamedModel:
    if isinstance(given, NamedModel):
        return given
    if isinstance(given, nn.Module) and hasattr(given, "kind"):
        return NamedModel(copy.deepcopy(given).requires_grad_(False).eval(), type(given).__name__)
    if given is not None and not isinstance(given, str | Path):
        advice = ". A denoiser goes with the method plug-and-play" * callable(given)
        raise InputError(f"model must be a name, a path or a model of lti, not {type(given).__name__}{advice}")
    name = default if given is None else given
    return NamedModel(load_model(name), str(name))


def method_of(model: Any) -> str:
    """The method that a model was trained for."""
    return "unet" if model.kind == "cascade" and model.config.start == "fbp" else model.kind


def model_for(method: str, given: Any, default: str, like: Tensor) -> tuple[Any, str]:
    """The network, on the device and in the dtype of ``like``, and its name. It must suit the method."""
    model = named_model(given, default)
    if method_of(model.network) != method:
        raise InputError(f"--model {model.name} is for --method {method_of(model.network)}, not for {method}")
    weight = next(model.network.parameters())
    is_ready = (weight.dtype, weight.device) == (like.dtype, like.device)
    return model.network if is_ready else copy.deepcopy(model.network).to(like), model.name
