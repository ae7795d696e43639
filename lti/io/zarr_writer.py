"""OME-Zarr 0.5. An interrupted run goes on in the store that it left."""

from pathlib import Path
from typing import Any

import zarr

from lti.core.reconstruction import Reconstruction
from lti.io.pyramid import axes_to_halve, fill_halved
from lti.io.records import record_of, strict
from lti.io.resuming import ResumingWriter
from lti.io.writer_base import Layout, pixels_of

_CHUNK_SIDE = 1024


class ZarrWriter(ResumingWriter):
    def __init__(self, path: Path, layout: Layout) -> None:
        super().__init__(path, layout)
        self.progress = path.parent
        self.group = zarr.open_group(self.path, mode="a", zarr_format=3)
        self.axes = ("t", "z", "y", "x")[0 if layout.has_time else 1 if layout.leading else 2 :]

    def write(self, first: int, part: Reconstruction) -> None:
        pixels = pixels_of(part, self.layout.water)
        leading = self.layout.leading if self.layout.has_time else (self.layout.count,)
        array = self._level(0, (*leading, *pixels.shape[1:])[-len(self.axes) :], pixels.dtype)
        if self.layout.has_time:
            step, first_slice = divmod(first, leading[1])
            array[step, first_slice : first_slice + len(pixels)] = pixels
        elif self.layout.leading:
            array[first : first + len(pixels)] = pixels
        else:
            array[...] = pixels[0]
        self.mark_done(first, part)

    def finish(self, summary: Reconstruction) -> None:
        unit = {"unit": "millimeter"} if summary.unit == "mm" else {}
        scale = [1.0, self.layout.slice_spacing, summary.grid.pixel_size, summary.grid.pixel_size][-len(self.axes) :]
        multiscale = {
            "name": summary.method,
            "axes": [
                {"name": n, "type": "time"} if n == "t" else {"name": n, "type": "space", **unit} for n in self.axes
            ],
            "datasets": self._pyramid(scale),
            "type": "mean",
        }
        attributes: dict[str, Any] = {"ome": {"version": "0.5", "multiscales": [multiscale]}}
        record = {**record_of(summary), "residual": strict(summary.residual)}
        self.group.update_attributes({**attributes, "lti": record})

    def _level(self, number: int, shape: tuple[int, ...], dtype: Any) -> Any:
        chunks = (1, 1, *(min(side, _CHUNK_SIDE) for side in shape[-2:]))[-len(shape) :]
        return self.group.require_array(str(number), shape=shape, dtype=dtype, chunks=chunks, dimension_names=self.axes)

    def _pyramid(self, finest: list[float]) -> list[dict[str, Any]]:
        """Made from the finished volume, so a resumed run gets the same. Returns the description of each level."""
        array: Any = self.group["0"]
        scale = finest
        levels = [{"path": "0", "coordinateTransformations": [{"type": "scale", "scale": scale}]}]
        time = int(self.layout.has_time)
        while axes := tuple(axis + time for axis in axes_to_halve(array.shape[time:], scale[time:])):
            shape = tuple(-(-size // 2) if axis in axes else size for axis, size in enumerate(array.shape))
            finer, array = array, self._level(len(levels), shape, array.dtype)
            fill_halved(finer, array, axes)
            scale = [2 * step if axis in axes else step for axis, step in enumerate(scale)]
            # Coordinates are those of voxels' centres, and a coarse voxel's lies between those that it averages.
            shift = [(step - first) / 2 for step, first in zip(scale, finest, strict=True)]
            transforms = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": shift}]
            levels.append({"path": str(len(levels)), "coordinateTransformations": transforms})
        return levels
