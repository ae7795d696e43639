"""Which torch device does the work, how much memory it has, and how local workers share several."""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike

from lti.core.errors import InputError


def chosen_device(name: str | torch.device, dtype: torch.dtype = torch.float32) -> str:
    """``auto`` is CUDA, else Apple's MPS unless the work is in float64, else the CPU. Other names stay as they are."""
    if name != "auto":
        return str(name)
    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() and dtype != torch.float64 else "cpu"


def device_memory(name: str, workers: int = 1) -> float:
    """The bytes of a GPU for each of so many local processes. For other devices it is infinite.

    It is the total and not what is free, so that a run that resumes is laid out as it was before.
    """
    try:
        kind = torch.device(name).type
        if kind == "cuda":
            gpus = _gpus(name)
            least = min(torch.cuda.get_device_properties(gpu).total_memory for gpu in gpus[:workers])
            return least / math.ceil(workers / len(gpus))
        if kind == "mps" and not torch.backends.mps.is_available():
            raise RuntimeError("torch finds no Apple GPU")
        return torch.mps.recommended_max_memory() / workers if kind == "mps" else math.inf
    except (RuntimeError, AssertionError) as error:
        raise InputError(f"cannot use --device {name}: {str(error).strip().splitlines()[0][:150]}") from error


def take_own_gpu(name: str, worker: int) -> None:
    """Make plain ``cuda`` mean this worker's GPU, in the calling thread. Workers take the GPUs in turn."""
    if name == "cuda":
        torch.cuda.set_device(worker % torch.cuda.device_count())


def _gpus(name: str) -> list[str]:
    """The GPUs that workers are spread over. If there is none, asking for the first one makes torch say why."""
    return [f"cuda:{index}" for index in range(max(torch.cuda.device_count(), 1))] if name == "cuda" else [name]


def sent(values: torch.Tensor, device: torch.device) -> torch.Tensor:
    """On ``device``. A plain copy from the host to a GPU would first wait for all the work that is queued."""
    is_upload = values.is_cpu and device.type == "cuda"
    return values.contiguous().pin_memory().to(device, non_blocking=True) if is_upload else values.to(device)


def uploaded(values: ArrayLike, like: torch.Tensor) -> torch.Tensor:
    """Cast on the host, since Apple's GPUs have no float64."""
    return sent(torch.from_numpy(np.ascontiguousarray(values)).to(like.dtype), like.device)
