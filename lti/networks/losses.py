"""What training minimises."""

import math

import torch
from torch import Tensor

_ERROR_MAP_SHARE = 0.02
_INTERVAL_SHARE = 0.05
_LEVEL = 0.9
_MATTER, _AIR_WEIGHT = 0.02, 0.1


def relative_errors(images: Tensor, truth: Tensor) -> Tensor:
    return (images - truth).flatten(1).norm(dim=1) / truth.flatten(1).norm(dim=1).clamp_min(1e-6)


def gain_loss(images: Tensor, start: Tensor, truth: Tensor) -> Tensor:
    """The error over that of the starting image, so that easy and hard scans count alike."""
    return (relative_errors(images, truth) / (relative_errors(start, truth).detach() + 0.02)).mean()


def error_map_loss(log_error: Tensor, images: Tensor, truth: Tensor) -> Tensor:
    """A Laplace likelihood: least where exp(log_error) is the mean absolute error, with a floor for empty air."""
    excess = ((images.detach() - truth).abs() + 2e-3).log() - log_error
    # Linear above e³, so that one surprising pixel cannot throw a step.
    capped = excess.clamp_max(3)
    return _ERROR_MAP_SHARE * torch.mean(capped.exp() * (1 + excess - capped) - excess - 1)


def interval_loss(log_error: Tensor, images: Tensor, truth: Tensor) -> Tensor:
    """Least where the 90% interval of a Laplace distribution with that mean holds the truth in 90% of the pixels.

    The images' bright parts are near 1. Air that was left empty hardly counts, as intervals are judged in the object.
    """
    images = images.detach()
    excess = ((images - truth).abs() + 1e-4).log() - log_error - math.log(-math.log(1 - _LEVEL))
    weights = torch.where(images.abs().maximum(truth.abs()) > _MATTER, 1, _AIR_WEIGHT)
    return _INTERVAL_SHARE * (weights * torch.maximum(_LEVEL * excess, (_LEVEL - 1) * excess)).sum() / weights.sum()
