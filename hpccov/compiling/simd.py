"""The CPU's vector registers as a numba type.

A pack holds several vectors, so a loop is written once for any number of them. Arithmetic spreads
a number, or a pack of one, over the larger pack.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike


def _vector_bytes() -> int:
    # numba's own settings come first: they name the CPU that it compiles for.
    features = numba.config.CPU_FEATURES
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    enabled = features.split(",")
    return 64 if "+avx512f" in enabled else 32 if "+avx" in enabled else 16


VECTOR_BYTES = _vector_bytes()
VECTORS_A_LINE = 64 // VECTOR_BYTES
"""How many vectors fill a line of the cache."""


def lanes_of(dtype: DTypeLike) -> int:
    return VECTOR_BYTES // np.dtype(dtype).itemsize


class Pack(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        self.lanes = 8 * VECTOR_BYTES // dtype.bitwidth
        number = ir.DoubleType() if dtype.bitwidth == 64 else ir.FloatType()
        self.vector = ir.VectorType(number, self.lanes)
        super().__init__(f"Pack({dtype} x {self.lanes} x {count})")

    @property
    def key(self) -> str:
        return self.name


@register_model(Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: Pack) -> None:
        super().__init__(manager, pack, ir.ArrayType(pack.vector, pack.count))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any, pack: Pack) -> list[Any]:
    array, at, offsets = arguments[:3]
    start = _address(context, builder, signature.args[0], array, at)
    return [
        builder.bitcast(builder.gep(start, [offset]), pack.vector.as_pointer())
        for offset in cgutils.unpack_tuple(builder, offsets)
    ]


@intrinsic
def load(typing: Any, array: Any, at: Any, offsets: Any) -> Any:
    """Return the vectors that start at `array[at + offset]`, for a tuple of offsets."""
    pack = Pack(array.dtype, len(offsets))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = _addresses(context, builder, signature, arguments, pack)
        return cgutils.pack_array(builder, [builder.load(place, align=1) for place in places])

    return pack(array, types.intp, types.UniTuple(types.intp, len(offsets))), emit


@intrinsic
def store(typing: Any, array: Any, at: Any, offsets: Any, pack: Any) -> Any:
    """The converse of `load`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for number, place in enumerate(_addresses(context, builder, signature, arguments, pack)):
            builder.store(builder.extract_value(arguments[3], number), place, align=1)

    return types.void(array, types.intp, types.UniTuple(types.intp, pack.count), pack), emit


@intrinsic
def add_to(typing: Any, array: Any, at: Any, offsets: Any, pack: Any) -> Any:
    """Add a pack to the vectors that `store` would overwrite."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for number, place in enumerate(_addresses(context, builder, signature, arguments, pack)):
            terms = builder.load(place, align=1), builder.extract_value(arguments[3], number)
            builder.store(builder.fadd(*terms, flags=["contract"]), place, align=1)

    return types.void(array, types.intp, types.UniTuple(types.intp, pack.count), pack), emit


@intrinsic
def add_product_to(typing: Any, array: Any, places: Any, left: Any, right: Any) -> Any:
    """Add the product of two packs to the consecutive vectors at each of a tuple of places."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        starts = [
            builder.bitcast(
                _address(context, builder, array, arguments[0], place), left.vector.as_pointer()
            )
            for place in cgutils.unpack_tuple(builder, arguments[1])
        ]
        # Vector by vector, since a whole pack of products would not fit beside its factors.
        pairs = zip(*(vectors_of(builder, pack) for pack in arguments[2:]), strict=True)
        for number, pair in enumerate(pairs):
            for start in starts:
                place = builder.gep(start, [cgutils.intp_t(number)])
                total = _call(builder, "fmuladd", left, *pair, builder.load(place, align=1))
                builder.store(total, place, align=1)

    return types.void(array, types.UniTuple(types.intp, len(places)), left, left), emit


@intrinsic
def lanes(typing: Any, array: Any) -> Any:
    """Return how many of the array's numbers fill a vector, as a constant."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant(types.intp, Pack(array.dtype, 1).lanes)

    return types.intp(array), emit


@intrinsic
def copy(typing: Any, target: Any, to: Any, source: Any, at: Any, count: Any) -> Any:
    """`target[to : to + count] = source[at : at + count]`, with no test for overlap."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        destination = _address(context, builder, target, *arguments[:2])
        origin = _address(context, builder, source, *arguments[2:4])
        cgutils.raw_memcpy(builder, destination, origin, arguments[4], target.dtype.bitwidth // 8)

    if target.dtype != source.dtype:
        return None
    return types.void(target, types.intp, source, types.intp, types.intp), emit


@intrinsic
def clear(typing: Any, target: Any, at: Any, count: Any) -> Any:
    """`target[at : at + count] = 0`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        size = builder.mul(arguments[2], arguments[2].type(target.dtype.bitwidth // 8))
        cgutils.memset(builder, _address(context, builder, target, *arguments[:2]), size, 0)

    return types.void(target, types.intp, types.intp), emit


@intrinsic
def opaque(typing: Any, number: Any) -> Any:
    """Return an integer unchanged, but hide that from the optimizer.

    A loop that counts with it is not unrolled, which doubles the time of loops of a few turns.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(arguments[0].type, [arguments[0].type])
        return builder.asm(kind, "", "=r,0", arguments, side_effect=False)

    return types.intp(types.intp), emit


@intrinsic
def prefetch(typing: Any, array: Any, at: Any) -> Any:
    """Start bringing `array[at]` into the second-level cache. It need not exist."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = builder.bitcast(_address(context, builder, array, *arguments), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [place, *map(cgutils.int32_t, (0, 2, 1))])

    return types.void(array, types.intp), emit


@intrinsic
def zeros_like(typing: Any, pack: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return arguments[0].type(None)

    return pack(pack), emit


@intrinsic
def power(typing: Any, pack: Any, exponent: Any) -> Any:
    """Return a pack to a power from 1 to 7, with no branch."""

    def raised(builder: Any, factor: Any, exponent: Any) -> Any:
        one = result = pack.vector([1.0] * pack.lanes)
        for bit in (1, 2, 4):
            wanted = cgutils.is_not_null(builder, builder.and_(exponent, exponent.type(bit)))
            result = builder.fmul(result, builder.select(wanted, factor, one))
            factor = builder.fmul(factor, factor)
        return result

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bases = vectors_of(builder, arguments[0])
        return cgutils.pack_array(builder, [raised(builder, base, arguments[1]) for base in bases])

    return pack(pack, types.intp), emit


@intrinsic
def floor(typing: Any, pack: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = vectors_of(builder, arguments[0])
        return cgutils.pack_array(builder, [_call(builder, "floor", pack, one) for one in vectors])

    return pack(pack), emit


@intrinsic
def unless_above(typing: Any, number: Any, limits: Any, pack: Any) -> Any:
    """Return a pack with 0 in the lanes where `number` is above the `limits`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kept = [
            builder.select(builder.fcmp_ordered("<=", value, limit), vector, pack.vector(None))
            for value, limit, vector in _aligned(context, builder, signature, arguments, pack)
        ]
        return cgutils.pack_array(builder, kept)

    return pack(number, limits, pack), emit


@intrinsic
def exceeds(typing: Any, pack: Any, limits: Any) -> Any:
    """Return whether any lane is above its limit: a number, or that lane of another pack."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = _aligned(context, builder, signature, arguments, pack)
        above = [builder.fcmp_ordered(">", *pair) for pair in pairs]
        bits = builder.bitcast(reduce(builder.or_, above), ir.IntType(pack.lanes))
        return cgutils.is_not_null(builder, bits)

    return types.boolean(pack, limits), emit


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    """Return the place of the lowest bit that is set. There must be one."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.int64(types.int64), emit


def vectors_of(builder: Any, pack: Any) -> list[Any]:
    return [builder.extract_value(pack, n) for n in range(pack.type.count)]


def _call(builder: Any, name: str, pack: Pack, *vectors: Any) -> Any:
    """Call one of LLVM's functions on vectors."""
    kind = ir.FunctionType(pack.vector, [pack.vector] * len(vectors))
    name = f"llvm.{name}.v{pack.lanes}f{pack.dtype.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), vectors)


def _vectors(context: Any, builder: Any, kind: Any, value: Any, result: Pack) -> list[Any]:
    if isinstance(kind, Pack):
        return [builder.extract_value(value, n % kind.count) for n in range(result.count)]
    number = context.cast(builder, value, kind, result.dtype)
    first = builder.insert_element(result.vector(ir.Undefined), number, ir.IntType(32)(0))
    everywhere = ir.VectorType(ir.IntType(32), result.lanes)(None)
    return [builder.shuffle_vector(first, first, everywhere)] * result.count


def _aligned(context: Any, builder: Any, signature: Any, arguments: Any, pack: Pack) -> Any:
    sides = zip(signature.args, arguments, strict=True)
    return zip(*(_vectors(context, builder, *side, pack) for side in sides), strict=True)


def _lanewise(function: Callable[..., Any], instruction: Callable[[Any, Any, Any], Any]) -> None:
    # An `overload` would be tried, at some cost, on every sum of plain numbers too.
    @type_callable(function)
    def find_type(context: Any) -> Any:
        def widest_pack(left: Any, right: Any = None, *more: Any) -> Any:
            packs = [kind for kind in (left, right) if isinstance(kind, Pack)]
            return max(packs, key=lambda pack: pack.count, default=None) if not more else None

        return widest_pack

    @lower_builtin(function, Pack, Pack)
    @lower_builtin(function, Pack, types.Number)
    @lower_builtin(function, types.Number, Pack)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = _aligned(context, builder, signature, arguments, signature.return_type)
        return cgutils.pack_array(builder, [instruction(builder, *pair) for pair in pairs])


# "contract" lets a product and a sum become one fused instruction.
_lanewise(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=["contract"]))
_lanewise(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=["contract"]))
_lanewise(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=["contract"]))
_lanewise(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_lanewise(max, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
