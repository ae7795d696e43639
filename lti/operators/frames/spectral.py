"""Parseval frames given by windows in frequency, at full size or decimated without loss."""

from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from lti.core.devices import sent
from lti.operators.frames.base import Frame, filter_bank, filter_bank_adjoint
from lti.operators.frames.windows import Window


class _Block(NamedTuple):
    """Neighbouring subbands that are wrapped into boxes of one size, and so share an FFT call."""

    windows: list[Window]
    box: tuple[int, int]

    @property
    def size(self) -> int:
        return len(self.windows) * self.box[0] * self.box[1]


class SpectralFrame(Frame):
    """Decimated, each window is wrapped into the smallest box that holds it without overlap.

    With ``strides``, the coefficients of each scale lie so many pixels apart instead.
    """

    def __init__(
        self, shape: tuple[int, int], windows: Iterable[Window], decimated: bool, strides: Sequence[int] = ()
    ) -> None:
        windows = list(windows)
        blocks = _strided(windows, shape, strides) if strides else _wrap(windows) if decimated else []
        counts = [block.box[0] * block.box[1] for block in blocks for _ in block.windows]
        super().__init__(shape, [window.subband for window in windows], counts if decimated else None)
        self._windows, self._blocks = windows, blocks
        self._tensors: dict[tuple[torch.dtype, torch.device], tuple[Tensor, ...]] = {}
        self._last_kept: tuple[list[bool], Tensor] | None = None

    def inverse(self, coefficients: Tensor) -> Tensor:
        return self.adjoint(coefficients)

    def keep(self, image: Tensor, subbands: Tensor) -> Tensor:
        # No subband is aliased, so the sum is one filter.
        kept, last = subbands.tolist(), self._last_kept
        if last is None or last[0] != kept:
            chosen = [window for window, is_kept in zip(self._windows, kept, strict=True) if is_kept]
            last = self._last_kept = kept, self._energy(chosen)
        return torch.fft.irfft2(torch.fft.rfft2(image) * sent(last[1].to(image.dtype), image.device), self.shape)

    def _forward(self, batch: Tensor) -> Tensor:
        if not self.decimated:
            return filter_bank(batch, self._filters_like(batch))
        source, values = self._table_like(batch)
        spectrum = torch.fft.fft2(batch, norm="ortho").flatten(1)
        wrapped = spectrum.gather(1, source.expand(len(batch), -1)) * values
        return torch.view_as_real(self._in_boxes(wrapped, inverse=True))

    def _adjoint(self, batch: Tensor) -> Tensor:
        if not self.decimated:
            return filter_bank_adjoint(batch, self._filters_like(batch))
        source, values = self._table_like(batch)
        wrapped = self._in_boxes(torch.view_as_complex(batch.contiguous()), inverse=False) * values
        spectrum = wrapped.new_zeros(len(batch), self.shape[0] * self.shape[1])
        spectrum.scatter_add_(1, source.expand(len(batch), -1), wrapped)
        return torch.fft.ifft2(spectrum.view(-1, *self.shape), norm="ortho").real.contiguous()

    def _in_boxes(self, flat: Tensor, inverse: bool) -> Tensor:
        transform = torch.fft.ifft2 if inverse else torch.fft.fft2
        parts = zip(flat.split([block.size for block in self._blocks], 1), self._blocks, strict=True)
        return torch.cat([transform(p.unflatten(1, (-1, *b.box)), norm="ortho").flatten(1) for p, b in parts], 1)

    def _filters_like(self, batch: Tensor) -> Tensor:
        key = batch.dtype, batch.device
        if key not in self._tensors:
            self._tensors[key] = (torch.stack([self._energy([w]).sqrt().to(batch) for w in self._windows]),)
        return self._tensors[key][0]

    def _table_like(self, batch: Tensor) -> tuple[Tensor, ...]:
        """For each place in the boxes, the frequency that it reads and the window's value there."""
        key = batch.dtype, batch.device
        if key not in self._tensors:
            source, values = np.zeros(self.range_shape[0], np.int64), np.zeros(self.range_shape[0])
            begin = 0
            for block in self._blocks:
                for window in block.windows:
                    places = begin + _flat_index(window, block.box)
                    source[places], values[places] = _flat_index(window, self.shape), window.values
                    begin += block.box[0] * block.box[1]
            # Complex, since torch multiplies two complex tensors faster than a complex and a real one.
            factors = sent(torch.from_numpy(values).to(batch.dtype.to_complex()), batch.device)
            self._tensors[key] = sent(torch.from_numpy(source), batch.device), factors
        return self._tensors[key]

    def _energy(self, windows: list[Window]) -> Tensor:
        """The sum of the squared windows and their mirror images, laid out as ``rfft2`` is."""
        energy = np.zeros(self.shape[0] * self.shape[1])
        for window in windows:
            np.add.at(energy, _flat_index(window, self.shape), window.values**2 / 2)
        plane = energy.reshape(self.shape)
        return torch.from_numpy((plane + np.roll(plane[::-1, ::-1], (1, 1), (0, 1)))[:, : self.shape[1] // 2 + 1])


def _flat_index(window: Window, shape: tuple[int, int]) -> np.ndarray:
    return window.rows % shape[0] * shape[1] + window.columns % shape[1]


def _strided(windows: list[Window], shape: tuple[int, int], strides: Sequence[int]) -> list[_Block]:
    scales = groupby(windows, lambda window: window.subband.scale)
    return [_Block([*group], (shape[0] // strides[scale], shape[1] // strides[scale])) for scale, group in scales]


def _wrap(windows: list[Window]) -> list[_Block]:
    def scale_and_cone(window: Window) -> tuple[int, bool]:
        return window.subband.scale, 45 <= (window.subband.orientation_deg or 0) < 135

    blocks = []
    for (_, upright), group in groupby(windows, scale_and_cone):
        members = list(group)
        sides = np.max([_box(w.rows, w.columns) if upright else _box(w.columns, w.rows)[::-1] for w in members], 0)
        blocks.append(_Block(members, (next_fast_len(int(sides[0]), True), next_fast_len(int(sides[1]), True))))
    return blocks


def _box(radial: np.ndarray, lateral: np.ndarray) -> tuple[int, int]:
    """A window's length, and its greatest width at any one distance: no two of its points agree modulo these."""
    if radial.size == 0:
        return 1, 1
    line = radial - radial.min()
    low, high = np.full(line.max() + 1, lateral.max()), np.full(line.max() + 1, lateral.min())
    np.minimum.at(low, line, lateral)
    np.maximum.at(high, line, lateral)
    return len(low), int((high - low).max()) + 1
