"""PhantomNet with residual blocks: each resolution of a U-Net reads and writes the shearlet scale that it samples."""

from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from lti.networks.precision import training_precision
from lti.networks.unet import Context, UNet, zeroed
from lti.operators.frames.shearlet import ShearletPyramid

_GAIN = 20.0
"""A step of 1 in an image has coefficients of about a twentieth."""
_ANALYSED = 1
"""The number of the image whose coefficients it reads: the one after data steps."""

_pyramid = lru_cache(maxsize=32)(ShearletPyramid)


class ShearletUNet(UNet):
    """The coefficients that it finds are added to its first output. Their layers start at zero."""

    def __init__(
        self, inputs: int, outputs: int, conditions: int, widths: Sequence[int], depths: Sequence[int]
    ) -> None:
        super().__init__(inputs, outputs, conditions, widths, depths)
        sizes = list(zip(ShearletPyramid.channel_counts(len(widths)), widths, strict=True))
        self.readers = nn.ModuleList(zeroed(nn.Conv2d(channels, width, 1, bias=False)) for channels, width in sizes)
        self.heads = nn.ModuleList(zeroed(nn.Conv2d(width, channels, 1, bias=False)) for channels, width in sizes)

    def forward(
        self, images: Tensor, conditions: Tensor, linked: bool | Tensor = False, context: Context | None = None
    ) -> Tensor:
        """Each slice is taken alone."""
        rows, columns = images.shape[-2:]
        height, width = self.padded((rows, columns))
        frame = _pyramid((height, width), len(self.heads))
        planes = frame.planes(_GAIN * pad(images[:, _ANALYSED], (0, width - columns, 0, height - rows)))
        with training_precision(self.stem.weight):
            read = [reader(each) for reader, each in zip(self.readers, planes, strict=True)]
            features = self.features(images, conditions, added=read)
            found = [head(each).to(images.dtype) for head, each in zip(self.heads, features, strict=True)]
        first, others = self.outputs(features[0], images).tensor_split([1], 1)
        return torch.cat([first + frame.images(found)[:, None], others], 1)[..., :rows, :columns]
