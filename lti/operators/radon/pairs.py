"""Vector steps for a single slice: the lanes hold a ray's left and right neighbours in each of several rows."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from lti.operators.radon.rays import FRACTION_BITS
from lti.operators.simd import Vector, filled, lane_numbers

ROWS = 4
PAIR_LANES = (0,) * (2 * ROWS)


def _addresses(context: Any, builder: Any, array_type: Any, array: Any, position: Any, step: Any) -> list[Any]:
    data = context.make_array(array_type)(context, builder, array).data
    pair, addresses = ir.VectorType(data.type.pointee, 2), []
    for _ in range(ROWS):
        pixel = builder.ashr(position, position.type(FRACTION_BITS))
        addresses.append(builder.bitcast(builder.gep(data, [pixel]), pair.as_pointer()))
        position = builder.add(position, step)
    return addresses


@intrinsic
def load_pairs(_typing: Any, array: Any, position: Any, step: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        parts = [builder.load(at, align=4) for at in _addresses(context, builder, array, *arguments)]
        while len(parts) > 1:
            joined = lane_numbers(range(2 * parts[0].type.count))
            parts = [builder.shuffle_vector(*parts[k : k + 2], joined) for k in range(0, len(parts), 2)]
        return parts[0]

    return Vector(array.dtype, 2 * ROWS)(array, types.int64, types.int64), generate


@intrinsic
def store_pairs(_typing: Any, array: Any, position: Any, step: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        values = arguments[3]
        for row, at in enumerate(_addresses(context, builder, array, *arguments[:3])):
            builder.store(builder.shuffle_vector(values, values, lane_numbers([2 * row, 2 * row + 1])), at, align=4)

    return types.void(array, types.int64, types.int64, vector), generate


@intrinsic
def offsets(_typing: Any, array: Any, position: Any, step: Any) -> Any:
    """How far right of the middle of its pair the ray is, in both lanes, in fixed point: the low 32 bits, signed."""
    vector = Vector(array.dtype, 2 * ROWS)

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        rows = lane_numbers(lane // 2 for lane in range(2 * ROWS))
        start, stride = (filled(builder, builder.trunc(value, ir.IntType(32)), 2 * ROWS) for value in arguments[1:])
        ramp = builder.add(builder.mul(stride, rows), lane_numbers([-(2**31)] * (2 * ROWS)))
        return builder.sitofp(builder.add(start, ramp), context.get_value_type(vector))

    return vector(array, types.int64, types.int64), generate


@intrinsic
def signs(_typing: Any, array: Any) -> Any:
    """−1 in the left lanes and 1 in the right ones."""
    vector = Vector(array.dtype, 2 * ROWS)
    return vector(array), lambda context, *_: context.get_value_type(vector)([-1.0, 1.0] * ROWS)
