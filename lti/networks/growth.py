"""A larger U-Net that starts with a smaller one's weights, and so gives what that gave."""

import torch
from torch import Tensor

from lti.networks.unet import ConditionedBlock, UNet


@torch.no_grad()
def take_over(network: UNet, smaller: UNet) -> None:
    """New channels get random weights, and nothing reads them yet. New blocks add nothing yet.

    Levels and blocks that ``network`` lacks are lost.
    """
    known = dict(smaller.state_dict())
    if "context_stem.weight" in known:  # Here those inputs follow the others.
        for first, second in (("stem", "context_stem"), ("embed.0", "context_embed")):
            known[f"{first}.weight"] = torch.cat([known[f"{first}.weight"], known[f"{second}.weight"]], 1)
    if (lowest := len(network.decoders)) < len(smaller.decoders):  # Its way up follows its way down directly.
        down, up = (list(way[lowest].children()) for way in (smaller.encoders, smaller.decoders))
        for number, block in enumerate(up, len(down)):
            known |= block.state_dict(prefix=f"encoders.{lowest}.{number}.")
    for name, weights in network.state_dict().items():
        if name in known:
            halves = 2 if "modulation" in name else 1  # Gains, then biases.
            _fill(weights.unflatten(0, (halves, -1)), known[name].unflatten(0, (halves, -1)))
        elif name.startswith("ups."):
            weights.zero_()
    for name, block in network.named_modules():
        if isinstance(block, ConditionedBlock) and f"{name}.second.weight" not in known:
            block.second.weight.zero_()


def _fill(weights: Tensor, known: Tensor) -> None:
    """Both are [part, output, input, ...]."""
    if any(old > new for old, new in zip(known.shape, weights.shape, strict=True)):
        raise RuntimeError("a layer is narrower than the one that it starts from")
    weights[:, : known.shape[1]] = 0
    weights[tuple(map(slice, known.shape))] = known
