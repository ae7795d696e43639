"""What pictures and the report show of a volume: a few slices, and all of it shrunk."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch.nn.functional import adaptive_avg_pool2d

from lti.core.curves import enclosed
from lti.core.reconstruction import Reconstruction, segmented
from lti.io.pictures import sheet_slices
from lti.io.writer_base import Layout
from lti.report.cuts import ShrunkVolumes, shrink_for

_MOST_SIDE = 1024


class Preview:
    """One slice is kept at full size. Slices of a volume are shrunk to bound the memory."""

    def __init__(self, count: int, with_fbp: bool = False) -> None:
        """``with_fbp`` also gathers what only the report needs."""
        self.with_fbp, self.name = with_fbp, "report" if with_fbp else "preview"
        self.begin(Layout((count,), 1.0))

    def begin(self, layout: Layout) -> None:
        self.count, self.slice_spacing = layout.count, layout.slice_spacing
        self.wanted, self.shrunk = sheet_slices(self.count), ShrunkVolumes(self.count)
        self._slices: dict[int, dict[str, np.ndarray]] = {index: {} for index in self.wanted}

    def extract(self, first: int, part: Reconstruction, fbp: Callable[[], torch.Tensor]) -> dict[str, np.ndarray]:
        fields, count = part.tensors() | ({"fbp": fbp()} if self.with_fbp else {}), len(part.image)
        kept: dict[str, np.ndarray] = {}
        for index in set(self.wanted) & set(range(first, first + count)):
            # A cone beam's residual has a plane for each detector row: the nearest stands for the slice.
            planes = {
                name: values[(2 * (index - first) + 1) * len(values) // (2 * count)] for name, values in fields.items()
            }
            if part.boundary is not None:
                planes["inside"] = torch.from_numpy(enclosed(planes["boundary"].cpu().numpy()))
            kept |= {f"{index}.{name}": self._kept(plane) for name, plane in planes.items()}
        if self.with_fbp and self.count > 1:
            fields["inferred"] = part.inferred
            fields |= {} if part.change is None else {"change": part.change}
            shown = fields.keys() & {"image", "fbp", "inferred", "uncertainty", "change", "boundary"}
            kept |= {f"all.{name}": self.shrunk.planes(fields[name]) for name in shown}
            kept["shrink"] = np.array(shrink_for((self.count, *part.image.shape[1:])))
        return kept

    def take(self, first: int, extract: Mapping[str, np.ndarray]) -> None:
        for key, values in extract.items():
            place, _, name = key.partition(".")
            if place == "all":
                self.shrunk.add(name, first, values, int(extract["shrink"]))
            elif name:
                self._slices[int(place)][name] = values

    def stack(self, name: str) -> np.ndarray | None:
        """One field of the kept slices, if the result has it."""
        planes = [self._slices[index].get(name) for index in self.wanted]
        return None if planes[0] is None else np.stack(planes)  # type: ignore[arg-type]

    def field(self, name: str) -> np.ndarray:
        return np.stack([self._slices[index][name] for index in self.wanted])

    def segmentation(self) -> np.ndarray:
        if (inside := self.stack("inside")) is not None:
            return inside > 0.5
        return segmented(torch.from_numpy(self.field("image"))).numpy()

    def _kept(self, plane: torch.Tensor) -> np.ndarray:
        plane, shrink = plane.detach().float().cpu(), -(-max(plane.shape) // _MOST_SIDE)
        if len(self.wanted) > 1 and shrink > 1:
            plane = adaptive_avg_pool2d(plane[None], (-(-plane.shape[0] // shrink), -(-plane.shape[1] // shrink)))[0]
        return plane.numpy().copy()
