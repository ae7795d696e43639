"""How close an image is to the truth."""

import math

import numpy as np
from scipy.ndimage import binary_fill_holes
from scipy.stats import spearmanr
from torch import Tensor

from lti.core.reconstruction import Reconstruction
from lti.core.wedge import Wedge

_MS_SSIM_SHRINK = 16
_LEAST_SIDE = 16
_OBJECT_LEVEL = 0.05
"""Of the truth's peak. The object is what lies above this, with its holes."""


def relative_error(image: Tensor, truth: Tensor, order: int = 2) -> float:
    return float((image - truth).norm(p=order) / truth.norm(p=order))


def direction_errors(image: Tensor, truth: Tensor, wedge: Wedge) -> dict[str, float]:
    """The relative error of slices in the directions that were measured, and in the others. Their squares add up."""
    down, along = np.meshgrid(*map(np.fft.fftfreq, truth.shape[-2:]), indexing="ij")
    is_measured = wedge.contains(np.rad2deg(np.arctan2(-down, along))) | ((down == 0) & (along == 0))
    energies = np.abs(np.fft.fft2((image - truth).numpy(), norm="ortho")) ** 2 / float(truth.square().sum())
    return {
        "l2_measured": math.sqrt((energies * is_measured).sum()),
        "l2_inferred": math.sqrt((energies * ~is_measured).sum()),
    }


def matthews(found: Tensor, truth: Tensor) -> float:
    """The Matthews correlation of two masks: 1 is agreement, and 0 is chance."""
    (hit, extra), (missed, empty) = ([int((a & b).sum()) for b in (truth, ~truth)] for a in (found, ~found))
    spread = (hit + extra) * (hit + missed) * (empty + extra) * (empty + missed)
    return (hit * empty - extra * missed) / math.sqrt(spread) if spread else 0.0


def trust_scores(result: Reconstruction, truth: Tensor, noise: float) -> dict[str, float]:
    """The residual over the true noise, and what the uncertainty is worth inside the object's outline.

    There it must rank the pixels' errors better than the image's brightness and its gradient do. Over the whole
    image, anything that tells air from object would score well.
    """
    assert result.uncertainty is not None and result.data_residual is not None
    inside = inside_object(truth)
    image, (low, high) = result.image.numpy(), result.interval(0.9)
    errors, slope = np.abs(image - truth.numpy())[inside], np.hypot(*np.gradient(image, axis=(-2, -1)))
    is_held, peak = ((low <= truth) & (truth <= high)).numpy(), float(truth.max())
    invented = is_held[(truth.numpy() < _OBJECT_LEVEL * peak) & (image > 2 * _OBJECT_LEVEL * peak)]
    guesses = {"uncertainty": result.uncertainty.numpy(), "brightness": image, "gradient": slope}
    return {
        "residual/noise": float(result.data_residual.square().mean().sqrt()) / noise,
        **{f"rank_by_{name}": float(spearmanr(guess[inside], errors)[0]) for name, guess in guesses.items()},
        "in_90%_interval": float(is_held[inside].mean()),
        **({"invented_in_interval": float(invented.mean())} if invented.size else {}),
    }


def inside_object(truth: Tensor) -> np.ndarray:
    size = truth.abs().numpy()
    return binary_fill_holes(size > _OBJECT_LEVEL * size.max(), axes=(-2, -1))


def image_scores(image: Tensor, truth: Tensor) -> dict[str, float]:
    """The perceptual scores see both images from 0 to the truth's peak."""
    import piq

    peak = float(truth.max())
    mean_square = max(float((image - truth).square().mean()), 1e-300)
    scores = {"l2": relative_error(image, truth), "l1": relative_error(image, truth, 1)}
    scores |= {"rmse": mean_square**0.5, "psnr": 10 * math.log10(peak**2 / mean_square)}
    if truth.ndim == 3:
        scores["correlation"] = float(np.corrcoef(image.flatten().numpy(), truth.flatten().numpy())[0, 1])
        # The perceptual scores are those of the middle plane across the shortest side.
        image, truth = (x.select(int(np.argmin(x.shape)), min(x.shape) // 2) for x in (image, truth))
    pair = [(x / peak).clamp(0, 1).float()[None, None] for x in (image, truth)]
    if min(truth.shape) >= _LEAST_SIDE:
        scores |= {"ssim": float(piq.ssim(*pair, downsample=False)), "haarpsi": float(piq.haarpsi(*pair))}  # type: ignore[arg-type]
    # MS-SSIM halves the image four times, so a small one needs a smaller window than the usual 11.
    window = min(11, (min(truth.shape) - 1) // _MS_SSIM_SHRINK // 2 * 2 + 1)
    if window >= 3:
        scores["ms_ssim"] = float(piq.multi_scale_ssim(*pair, kernel_size=window))
    return scores
