"""Mixed precision for training, on devices that multiply bfloat16 in hardware."""

from functools import cache

import torch
from torch import Tensor


@cache
def has_native_bfloat16() -> bool:
    capabilities: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
    return bool(capabilities.get("avx512_bf16") or capabilities.get("amx_bf16"))


def training_precision(weight: Tensor) -> torch.autocast:
    """bfloat16 while ``weight`` is being trained, where that is fast. Reconstruction always keeps its own dtype."""
    trains = weight.requires_grad and torch.is_grad_enabled() and weight.dtype == torch.float32
    if weight.is_cuda:
        is_fast = torch.cuda.is_bf16_supported(including_emulation=False)
        return torch.autocast("cuda", torch.bfloat16, enabled=trains and is_fast)
    return torch.autocast("cpu", torch.bfloat16, enabled=trains and weight.is_cpu and has_native_bfloat16())
