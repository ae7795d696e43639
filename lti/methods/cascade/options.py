"""What the cascade takes, and what it gives."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from lti.core.options import ModelOptions, option


@dataclass(frozen=True)
class CascadeOptions(ModelOptions):
    weight: float | None = option(None, "of the refinement's total variation, as in tv")
    iterations: int | None = option(None, "passes through the network; left out, as many as in training")
    hardening: bool = option(True, "apply the model's beam-hardening correction, if it has one")
    sharpen: bool = option(True, "end with passes on the scan's own pixels, if the network ran on larger ones")
    linked: bool | None = option(None, "whether the slices are neighbours in one volume; left out, the data tell")
    fast: bool = option(False, "fewer passes, for a somewhat larger error")


class Solution(NamedTuple):
    image: Tensor
    error: Tensor
    """The absolute error that the network expects in each pixel."""
    weight: Tensor
    history: list[float]
    pedestal: list[float] | None = None
    """Of one faint object: the uniform attenuation that was taken out, and the contrast of what was left."""
