"""What every frame offers."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lti.core.devices import sent
from lti.core.wedge import Wedge
from lti.operators.base import LinearOperator


class Subband(NamedTuple):
    scale: int
    """0 is the low-pass band, and larger is finer."""
    orientation_deg: float | None
    """The normal of the edges that it answers to, in [0, 180): the view that measures them. None for the low pass."""


class Frame(LinearOperator):
    """A redundant transform of images whose coefficients fall into ``subbands``.

    At full size they are real, ``[..., subband, row, col]``. A decimated frame has ``counts`` of them in each
    subband, complex and one subband after another: ``[..., coefficient, 2]``.
    """

    def __init__(
        self, shape: tuple[int, int], subbands: Sequence[Subband], counts: Sequence[int] | None = None
    ) -> None:
        super().__init__(shape, (len(subbands), *shape) if counts is None else (sum(counts), 2))
        self.shape, self.subbands, self.counts = shape, tuple(subbands), counts

    @property
    def decimated(self) -> bool:
        return self.counts is not None

    @property
    def scales(self) -> int:
        """The number of directional scales."""
        return max(subband.scale for subband in self.subbands)

    @property
    def norm_squared(self) -> float:
        """The upper frame bound."""
        return 1.0

    @abstractmethod
    def inverse(self, coefficients: Tensor) -> Tensor:
        """A left inverse: ``inverse(frame(x))`` is x."""

    def spread(self, values: Tensor) -> Tensor:
        """One value a subband ``[..., subband]``, shaped to broadcast against coefficients."""
        if self.counts is None:
            return values[..., None, None]
        counts = sent(torch.tensor(self.counts), values.device)
        return values.repeat_interleave(counts, dim=-1, output_size=sum(self.counts))[..., None]

    def modulus(self, coefficients: Tensor) -> Tensor:
        """The size of each coefficient, shaped to broadcast against them."""
        return pair_modulus(coefficients, -1) if self.decimated else coefficients.abs()

    def sampling(self) -> Tensor:
        """Coefficients per pixel, for each subband."""
        if self.counts is None:
            return torch.ones(len(self.subbands))
        return torch.tensor(self.counts) / (self.shape[0] * self.shape[1])

    def keep(self, image: Tensor, subbands: Tensor) -> Tensor:
        """The part of an image that lies in the chosen subbands (booleans)."""
        return self.inverse(self(image) * self.spread(subbands.to(image)))


def visible_subbands(frame: Frame, wedge: Wedge) -> Tensor:
    """Which of a frame's subbands a scan measures.

    Parameters
    ----------
    frame : Frame
        A ``Shearlet``, ``CompactShearlet``, ``Curvelet`` or ``DTCWT``.
    wedge : Wedge
        The measured directions, as from ``geometry.wedge``.

    Returns
    -------
    Tensor of bool, shape (subband,)
        True for the low pass and for each subband whose orientation was measured.

    Examples
    --------
    >>> frame, wedge = lti.Shearlet((32, 32), (1,)), lti.ParallelBeam(np.arange(-30, 31), 46).wedge
    >>> int(lti.visible_subbands(frame, wedge).sum())
    4
    """
    return torch.tensor(
        [band.orientation_deg is None or bool(wedge.contains(band.orientation_deg)) for band in frame.subbands]
    )


def pair_modulus(pairs: Tensor, axis: int) -> Tensor:
    """Euclidean length along an axis of size two, which is kept. Its gradient is finite at zero."""
    first, second = pairs.split(1, axis)
    return first.square().addcmul_(second, second).add_(1e-24).sqrt_()


def filter_bank(images: Tensor, responses: Tensor) -> Tensor:
    """Periodic convolution of a batch with real ``responses`` [subband, ...], laid out as ``rfft2`` is."""
    return torch.fft.irfft2(torch.fft.rfft2(images).unsqueeze(-3) * responses, images.shape[-2:])


def filter_bank_adjoint(coefficients: Tensor, responses: Tensor) -> Tensor:
    return torch.fft.irfft2((torch.fft.rfft2(coefficients) * responses).sum(-3), coefficients.shape[-2:])
