"""The segmentation of a whole volume that arrives in parts, with one threshold for all of it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from torch import Tensor

from lti.core.reconstruction import Reconstruction, otsu_threshold
from lti.io.scratch import DiskArray
from lti.io.writer_base import Layout, pixels_of
from lti.io.writers import writing

SUFFIXES = (".npy", ".tif", ".tiff", ".mrc", ".zarr", ".nii", ".gz")
_SAMPLED_SLICES = 64


class SegmentedVolume:
    name = "segmentation"

    def begin(self, layout: Layout) -> None:
        self._layout, self._folder = Layout(layout.leading, layout.slice_spacing), TemporaryDirectory(prefix="lti-")

    def extract(self, first: int, part: Reconstruction, fbp: Callable[[], Tensor]) -> dict[str, np.ndarray]:
        return {"image": pixels_of(part if part.boundary is None else replace(part, image=part.segmentation().float()))}

    def take(self, first: int, extract: Mapping[str, np.ndarray]) -> None:
        image = extract["image"]
        self._image = DiskArray(Path(self._folder.name, "image"), (self._layout.count, *image.shape[1:]))
        self._image.create()
        self._image[slice(first, first + len(image)),] = image

    def save(self, path: Path, summary: Reconstruction) -> None:
        """1 in the object, and 0 outside it."""
        count = self._layout.count
        sample = self._image[slice(None, None, -(-count // _SAMPLED_SLICES)),]
        threshold = otsu_threshold(torch.from_numpy(sample.clip(0)))
        with self._folder, writing(path, self._layout) as writer:
            for number in range(count):
                inside = torch.from_numpy(self._image[slice(number, number + 1),] > threshold)
                writer.write(number, replace(summary, image=inside.float()))
            writer.finish(summary)
