"""One step of a sheet: linear interpolation along a line at the places start + i·step, and its transpose.

Lines lie in flat arrays, and are addressed by the number of their first vector. Float32 goes eight at a time through
a ``scratch`` array with zeros at both ends. Float64, and steps too long or too short for that, go one by one.
"""

import math

import numpy as np

from lti.operators.compiled import aligned_zeros, compiled
from lti.operators.radon3d.cursor import (
    BITS,
    LANES,
    ONE,
    WIDTH,
    advanced,
    cursor_at,
    fractions,
    lookup,
    ramp_above_zero,
    spaced,
)
from lti.operators.simd import add, load, multiply, scale, store, subtract

MOST_PHASES = 8
_LONGEST_STEP = 4.0
_MARGIN = 6
"""Vectors of zeros on each side of a line in ``scratch``: more than one vector of the longest steps spans."""

_inlined = compiled(error_model="numpy", inline="always")


def new_scratch(count: int, dtype: np.dtype) -> np.ndarray:
    """For lines of up to ``count`` values."""
    return aligned_zeros((MOST_PHASES * WIDTH * (count // WIDTH + 3 * _MARGIN),), dtype)


@_inlined
def gather(
    target: np.ndarray, span: tuple, source: np.ndarray, pair: tuple, count: int, places: tuple, scratch: np.ndarray
) -> None:
    """Add a blend of two lines, read at ``places`` = (start, step), to the part ``span`` = (line, first, stop).

    ``pair`` is (line, weight, line, weight). Their values are at 1 to ``count``, between zeros.
    """
    (line, first, stop), (near, near_weight, far, far_weight), (start, step) = span, pair, places
    reach = 1 / step
    first, stop = max(first, int(1 - start * reach)), min(stop, int((count + 1 - start) * reach + 1))
    if first >= stop:
        return
    if source.itemsize != 4 or step > _LONGEST_STEP:
        for i in range(first, stop):
            place = min(max(start + i * step, 0.0), count + 1.0)
            left = min(int(place), count)
            for at, weight in ((WIDTH * near + left, near_weight), (WIDTH * far + left, far_weight)):
                target[WIDTH * line + i] += weight * (source[at] + (place - left) * (source[at + 1] - source[at]))
        return
    begin, end = first >> 3, (stop + WIDTH - 1) >> 3
    place, stride = int((start + WIDTH * (begin * step + _MARGIN)) * ONE), int(WIDTH * ONE * step + 0.5)
    lowest, highest = (place >> BITS + 3) - _MARGIN, (place + (end - begin) * stride + ONE >> BITS + 3) - _MARGIN
    for vector in range(max(lowest, 0), min(highest, count + 1 >> 3) + 1):
        near_part = scale(load(source, near + vector, LANES), near_weight)
        store(scratch, _MARGIN + vector, add(near_part, scale(load(source, far + vector, LANES), far_weight)))
    if stride <= WIDTH * ONE:
        _interpolate(target, line + begin, line + end, scratch, place, stride, 1)
    elif step < 2.1:
        _interpolate(target, line + begin, line + end, scratch, place, stride, 2)
    else:
        _interpolate(target, line + begin, line + end, scratch, place, stride, 4)


@_inlined
def scatter(
    target: np.ndarray,
    pair: tuple,
    count: int,
    rays: np.ndarray,
    span: tuple,
    places: tuple,
    scratch: np.ndarray,
    dealt: int,
) -> int:
    """The transpose of ``gather``, from the part ``span`` of ``rays``.

    The rays are dealt into as many phases as make each one's step at least 1. Then an element takes from just two
    rays of a phase, which is again a lookup. ``dealt`` is the count of phases that ``scratch`` holds already for these
    rays, or 0, and the new count is returned.
    """
    (line, first, stop), (near, near_weight, far, far_weight), (start, step) = span, pair, places
    start += first * step
    low, high = max(1, int(start)), min(count + 1, int(start + (stop - first - 1) * step + 2))
    if low >= high:
        return dealt
    phases, offset = math.ceil(1 / step - 1e-9), WIDTH * line + first
    if target.itemsize != 4 or not 1 <= phases <= MOST_PHASES or step > _LONGEST_STEP:
        for i in range(stop - first):
            place = start + i * step
            if 0 <= place < count + 1:
                left, value = int(place), rays[offset + i]
                for at, weight in ((WIDTH * near + left, near_weight), (WIDTH * far + left, far_weight)):
                    target[at] += weight * value * (left + 1 - place)
                    target[at + 1] += weight * value * (place - left)
        return dealt
    length = len(scratch) // MOST_PHASES
    if phases != dealt:
        _deal(rays, offset, stop - first, scratch, phases, length)
    pitch, begin, end = phases * step, low >> 3, (high + WIDTH - 1) >> 3
    reach = 1 / pitch
    stride = min(int(WIDTH * ONE * reach + 0.5), WIDTH * ONE)
    offsets, slope = spaced(0, stride >> 3), pitch / ONE
    for phase in range(phases):
        place = int(((WIDTH * begin - start - phase * step) * reach + WIDTH * _MARGIN + phase * length) * ONE)
        firsts = spaced(place, 0)
        for vector in range(begin, end):
            cursor = cursor_at(firsts, offsets)
            past = fractions(target, cursor)
            before = multiply(lookup(scratch, place >> BITS, cursor, 1), ramp_above_zero(past, -slope, 1.0))
            after = multiply(lookup(scratch, (place >> BITS) + 1, cursor, 1), ramp_above_zero(past, slope, 1 - pitch))
            total = add(before, after)
            store(target, near + vector, add(load(target, near + vector, LANES), scale(total, near_weight)))
            store(target, far + vector, add(load(target, far + vector, LANES), scale(total, far_weight)))
            place, firsts = place + stride, advanced(firsts, stride)
    return phases


@_inlined
def _interpolate(
    target: np.ndarray, begin: int, end: int, line: np.ndarray, place: int, stride: int, windows: int
) -> None:
    firsts, offsets = spaced(place, 0), spaced(0, stride >> 3)
    for vector in range(begin, end):
        cursor = cursor_at(firsts, offsets)
        left = lookup(line, place >> BITS, cursor, windows)
        rise = subtract(lookup(line, (place >> BITS) + 1, cursor, windows), left)
        share = scale(fractions(line, cursor), 1 / ONE)
        store(target, vector, add(add(load(target, vector, LANES), left), multiply(rise, share)))
        place, firsts = place + stride, advanced(firsts, stride)


@_inlined
def _deal(rays: np.ndarray, offset: int, count: int, scratch: np.ndarray, phases: int, length: int) -> None:
    for phase in range(phases):
        at = np.uint64(phase * length + WIDTH * _MARGIN)
        for ray in range(offset + phase, offset + count, phases):
            scratch[at] = rays[np.uint64(ray)]
            at += np.uint64(1)
        for zero in range(3 * WIDTH):
            scratch[at + np.uint64(zero)] = 0
