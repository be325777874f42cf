"""Packs in which several fields lie side by side: the first point of each, then the second, ...

A pack of n vectors holds n fields at as many points as a vector has lanes.
"""

from collections.abc import Sequence
from math import gcd
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hpccov.compiling.simd import VECTORS_A_LINE, Pack, vectors_of


@intrinsic
def consecutive(typing: Any, array: Any, fields: Any) -> Any:
    """Return the offsets with which `load` and `store` take a pack as long as a tuple."""
    result, width = types.UniTuple(types.intp, len(fields)), Pack(array.dtype, 1).lanes

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        offsets = [context.get_constant(types.intp, n * width) for n in range(len(fields))]
        return context.make_tuple(builder, result, offsets)

    return result(array, fields), emit


@intrinsic
def abreast(typing: Any, fields: Any) -> Any:
    """Return two tuples: as long as the vectors of points to take at once, and as their pack.

    A few fields take a whole cache line of points, which shares out the cost of the loops.
    """
    vectors = VECTORS_A_LINE if len(fields) * VECTORS_A_LINE <= 4 else 1
    result = types.Tuple([types.UniTuple(types.intp, vectors * n) for n in (1, len(fields))])

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant_null(result)

    return result(fields), emit


@intrinsic
def offsets_of(typing: Any, fields: Any, count: Any, size: Any) -> Any:
    """Return 0, size, 2 size, ... for `count` fields, with the last repeated to fill the tuple."""
    result = types.UniTuple(types.intp, len(fields))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, used, step = arguments
        offsets = [step.type(0)]
        for n in range(1, len(fields)):
            more = builder.select(builder.icmp_signed(">", used, used.type(n)), step, step.type(0))
            offsets.append(builder.add(offsets[-1], more))
        return context.make_tuple(builder, result, offsets)

    return result(fields, types.intp, types.intp), emit


@intrinsic
def for_each_field(typing: Any, points: Any, fields: Any) -> Any:
    """Return a pack in which each field has, at each point, that point's lane of `points`."""
    pack = Pack(points.dtype, points.count * len(fields))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        taken = [n // len(fields) for n in range(pack.count * pack.lanes)]
        return cgutils.pack_array(builder, _take(builder, vectors_of(builder, arguments[0]), taken))

    return pack(points, fields), emit


@intrinsic
def interleave(typing: Any, pack: Any) -> Any:
    """Put the fields of a pack that has one in each vector side by side."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        squares = _transposed_squares(builder, vectors_of(builder, arguments[0]))
        return cgutils.pack_array(builder, _take(builder, squares, _places_in_squares(pack)))

    return pack(pack), emit


@intrinsic
def separate(typing: Any, pack: Any) -> Any:
    """The converse of `interleave`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = _places_in_squares(pack)
        back = sorted(range(len(places)), key=places.__getitem__)
        squares = _take(builder, vectors_of(builder, arguments[0]), back)
        return cgutils.pack_array(builder, _transposed_squares(builder, squares))

    return pack(pack), emit


@intrinsic
def sum_pairs(typing: Any, pack: Any) -> Any:
    """Return the sums of a pack's first two numbers, of its next two, and so on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors, size = vectors_of(builder, arguments[0]), pack.count * pack.lanes
        sides = (_take(builder, vectors, range(start, size, 2)) for start in (0, 1))
        return cgutils.pack_array(builder, list(map(builder.fadd, *sides)))

    return Pack(pack.dtype, pack.count // 2)(pack), emit


def _shifter(last: bool) -> Any:
    @intrinsic
    def shift_out(typing: Any, array: Any, at: Any, pack: Any, fields: Any) -> Any:
        """Add the point at one end of a pack to `array[at:]`, and shift zeros in at the other."""
        size, count = pack.count * pack.lanes, len(fields)
        leaving = range(size - count, size) if last else range(count)
        staying = range(size - count, 2 * size - count) if last else range(count, size + count)

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vectors, zeros = vectors_of(builder, arguments[2]), [pack.vector(None)] * pack.count
            data = context.make_array(array)(context, builder, arguments[0]).data
            for n, part in enumerate(_take(builder, vectors, leaving)):
                place = builder.gep(
                    data, [builder.add(arguments[1], cgutils.intp_t(n * pack.lanes))]
                )
                place = builder.bitcast(place, part.type.as_pointer())
                builder.store(builder.fadd(builder.load(place, align=1), part), place, align=1)
            padded = zeros + vectors if last else vectors + zeros
            return cgutils.pack_array(builder, _take(builder, padded, staying))

        return pack(array, types.intp, pack, fields), emit

    return shift_out


shift_out_first, shift_out_last = _shifter(last=False), _shifter(last=True)


def _mask(lanes: Sequence[int]) -> Any:
    return ir.VectorType(ir.IntType(32), len(lanes))(list(lanes))


def _take(builder: Any, vectors: list[Any], places: Sequence[int]) -> list[Any]:
    """Return vectors of the numbers at `places`, which count through all of `vectors`.

    The last is shorter if the places do not fill it.
    """
    width, results = vectors[0].type.count, []
    for start in range(0, len(places), width):
        wanted = [divmod(place, width) for place in places[start : start + width]]
        numbers, lanes = sorted({number for number, _ in wanted}), [lane for _, lane in wanted]
        result, *others = (
            builder.shuffle_vector(vectors[n], vectors[n], _mask(lanes)) for n in numbers
        )
        for number, other in zip(numbers[1:], others, strict=True):
            mask = [own + len(wanted) * (n == number) for own, (n, _) in enumerate(wanted)]
            result = builder.shuffle_vector(result, other, _mask(mask))
        results.append(result)
    return results


def _side(fields: int, lanes: int) -> int:
    """Return the side of the largest squares that tile so many vectors."""
    return gcd(fields, lanes)


def _transposed_squares(builder: Any, vectors: list[Any]) -> list[Any]:
    """Transpose each of the largest squares of numbers, by swapping ever larger blocks."""
    width, vectors, size = vectors[0].type.count, list(vectors), 1
    while size < _side(len(vectors), width):
        low = [width + lane - size if lane & size else lane for lane in range(width)]
        masks = _mask(low), _mask([lane + size for lane in low])
        for n in range(len(vectors)):
            if not n & size:
                pair = vectors[n], vectors[n + size]
                vectors[n], vectors[n + size] = (builder.shuffle_vector(*pair, m) for m in masks)
        size *= 2
    return vectors


def _places_in_squares(pack: Pack) -> list[int]:
    """Return where `_transposed_squares` leaves each field of each point."""
    side = _side(pack.count, pack.lanes)
    return [
        (field - field % side + point % side) * pack.lanes + point - point % side + field % side
        for point in range(pack.lanes)
        for field in range(pack.count)
    ]
