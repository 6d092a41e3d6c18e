"""A short vector of doubles as a Numba type.

Numba's loop vectoriser gives up on reductions that meet infinities, so the kernels spell their
SIMD out. Operations become LLVM vector instructions, which LLVM splits to fit any processor.
Wherever a vector is expected, a scalar stands for that value in every lane.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from pymc_hsmm.kernels.support.jit import EXACT

LANES = 16
NARROW = 4

_DOUBLE, _INT64, _INT32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_FUSE = ("contract",)
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10


class VectorType(types.Type):
    """Numba's name for `width` doubles held in registers."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"hsmm_vector{width}")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        super().__init__(manager, vector, ir.VectorType(_DOUBLE, vector.width))


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT32, len(order))(order))


def _spread(context: Any, builder: Any, value: Any, kind: Any, width: int) -> Any:
    if isinstance(kind, VectorType):
        return value
    scalar = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(ir.VectorType(_DOUBLE, width)(ir.Undefined), scalar, _INT32(0))
    return _shuffle(builder, first, [0] * width)


def _lanewise(emit: Callable[..., Any], *kinds: Any, returns: Any = None) -> Any:
    """Type a call on vectors and scalars, and have `emit` build it from vectors alone."""
    vector = next((kind for kind in kinds if isinstance(kind, VectorType)), VectorType(LANES))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, *pair, vector.width) for pair in pairs))

    return (vector if returns is None else returns)(*kinds), generate


def _define_operator(operations: tuple[Any, ...], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return _lanewise(lambda b, x, y: getattr(b, instruction)(x, y, flags=_FUSE), left, right)

    def choose(left: Any, right: Any) -> Any:
        if isinstance(left, VectorType) or isinstance(right, VectorType):

            def implementation(left: Any, right: Any) -> Any:
                return apply(left, right)

            return implementation
        return None

    for operation in operations:
        overload(operation, jit_options={"forceinline": True, **EXACT})(choose)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv,), "fdiv")


def _pointer(context: Any, builder: Any, signature: Any, values: Any, width: int) -> Any:
    kind, index_kind = signature.args[:2]
    array = context.make_array(kind)(context, builder, values[0])
    index = [
        context.cast(builder, value, value_kind, types.intp)
        for value, value_kind in zip(
            cgutils.unpack_tuple(builder, values[1]), index_kind, strict=True
        )
    ]
    first = cgutils.get_item_pointer(context, builder, kind, array, index)
    return builder.bitcast(first, ir.VectorType(_DOUBLE, width).as_pointer())


def _loader(width: int) -> Any:
    @intrinsic
    def read(_: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointer = _pointer(context, builder, signature, values, width)
            return builder.load(pointer, align=8, typ=ir.VectorType(_DOUBLE, width))

        if array.layout == "C" and array.dtype == types.float64:
            return VectorType(width)(array, index), generate
        return None

    return read


load = _loader(LANES)
load_narrow = _loader(NARROW)


@intrinsic
def load_column(_: Any, matrix: Any, column: Any) -> Any:
    """Read the first LANES rows of one column."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(matrix)(context, builder, values[0])
        vector = ir.VectorType(_DOUBLE, LANES)(ir.Undefined)
        for row in range(LANES):
            at = cgutils.get_item_pointer(context, builder, matrix, array, [_INT64(row), values[1]])
            vector = builder.insert_element(vector, builder.load(at, typ=_DOUBLE), _INT32(row))
        return vector

    return VectorType(LANES)(matrix, types.int64), generate


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write the lanes along the last axis of `array`, from the tuple `index` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _pointer(context, builder, signature, values, vector.width), 8)

    if array.layout == "C" and array.dtype == types.float64:
        return types.void(array, index, vector), generate
    return None


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """Put one value in every lane."""
    return _lanewise(lambda _, x: x, value)


@intrinsic
def splat_narrow(_: Any, value: Any) -> Any:
    """Put one value in every lane of the cheapest vector."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _spread(context, builder, values[0], value, NARROW)

    return VectorType(NARROW)(value), generate


@intrinsic
def lane_numbers(_: Any) -> Any:
    """Return 0, 1, ..., LANES - 1."""
    return _lanewise(lambda _: ir.VectorType(_DOUBLE, LANES)([float(i) for i in range(LANES)]))


@intrinsic
def first_lane(_: Any, vector: Any) -> Any:
    """Return lane 0."""
    return _lanewise(lambda b, x: b.extract_element(x, _INT32(0)), vector, returns=types.float64)


@intrinsic
def last_lane(_: Any, vector: Any) -> Any:
    """Return the highest lane."""
    last = _INT32(vector.width - 1)
    return _lanewise(lambda b, x: b.extract_element(x, last), vector, returns=types.float64)


@intrinsic
def reverse(_: Any, vector: Any) -> Any:
    """Return the lanes in the opposite order."""
    return _lanewise(lambda b, x: _shuffle(b, x, list(range(x.type.count))[::-1]), vector)


def _if_less(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return _if_less(builder, left, right, right, left)


@intrinsic
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Choose lane by lane; a NaN in the comparison gives `otherwise`."""
    return _lanewise(_if_less, left, right, then, otherwise)


@intrinsic
def if_equal(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Choose like `if_less`."""

    def emit(builder: Any, x: Any, y: Any, *choices: Any) -> Any:
        return builder.select(builder.fcmp_ordered("==", x, y), *choices)

    return _lanewise(emit, left, right, then, otherwise)


@intrinsic
def maximum(_: Any, left: Any, right: Any) -> Any:
    """Return the larger in each lane; a NaN on the right is ignored."""
    return _lanewise(_larger, left, right)


@intrinsic
def minimum(_: Any, left: Any, right: Any) -> Any:
    """Return the smaller in each lane; a NaN on the right is ignored."""
    return _lanewise(lambda b, x, y: _if_less(b, y, x, y, x), left, right)


@intrinsic
def any_less(_: Any, left: Any, right: Any) -> Any:
    """Tell whether `left < right` in some lane."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", x, y), ir.IntType(x.type.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return _lanewise(emit, left, right, returns=types.boolean)


def _fold(builder: Any, vector: Any, combine: Callable[..., Any]) -> Any:
    while (half := vector.type.count // 2) > 0:
        low, high = (_shuffle(builder, vector, list(range(i, i + half))) for i in (0, half))
        vector = combine(builder, low, high)
    return builder.extract_element(vector, _INT32(0))


@intrinsic
def largest(_: Any, vector: Any) -> Any:
    """Return the maximum over lanes."""
    return _lanewise(lambda b, x: _fold(b, x, _larger), vector, returns=types.float64)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Return the sum over lanes."""
    return _lanewise(lambda b, x: _fold(b, x, ir.IRBuilder.fadd), vector, returns=types.float64)


def _running_total(builder: Any, x: Any) -> Any:
    width, shift = x.type.count, 1
    while shift < width:
        order = ir.VectorType(_INT32, width)([width] * shift + list(range(width - shift)))
        x = builder.fadd(x, builder.shuffle_vector(x, x.type([0.0] * width), order))
        shift *= 2
    return x


@intrinsic
def running_total(_: Any, vector: Any) -> Any:
    """Return the sum of the lanes up to each one, by additions alone."""
    return _lanewise(_running_total, vector)


def _constants(vector: Any) -> tuple[Callable[[float], Any], Callable[[int], Any]]:
    width = vector.type.count
    return (
        lambda value: vector.type([float(value)] * width),
        lambda value: ir.VectorType(_INT64, width)([value] * width),
    )


def _multiply_add(builder: Any, x: Any, y: Any, z: Any) -> Any:
    return builder.fadd(builder.fmul(x, y, flags=_FUSE), z, flags=_FUSE)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Evaluate by Horner's rule, which needs few registers, or Estrin's, which waits less."""
    terms = [_constants(x)[0](value) for value in coefficients]
    while x.type.count > NARROW and len(terms) > 1:
        terms[-2:] = [_multiply_add(builder, terms[-1], x, terms[-2])]
    while len(terms) > 1:
        paired = [
            _multiply_add(builder, terms[i + 1], x, terms[i]) for i in range(0, len(terms) - 1, 2)
        ]
        terms = paired + terms[2 * len(paired) :]
        x = builder.fmul(x, x)
    return terms[0]


def _exp(builder: Any, x: Any) -> Any:
    real, whole = _constants(x)
    usable = builder.fcmp_ordered(">", x, real(-600))
    x = builder.select(usable, x, real(0))
    # Adding 1.5 * 2**52 rounds to an integer and leaves it in the low bits.
    shifted = _multiply_add(builder, x, real(1 / math.log(2)), real(1.5 * 2**52))
    power = builder.fsub(shifted, real(1.5 * 2**52))
    rest = _multiply_add(builder, power, real(-_LN2_HIGH), x)
    rest = _multiply_add(builder, power, real(-_LN2_LOW), rest)
    series = _polynomial(builder, rest, [1 / math.factorial(k) for k in range(13)])
    exponent = builder.shl(builder.bitcast(shifted, whole(0).type), whole(52))
    bits = builder.add(builder.bitcast(series, exponent.type), exponent)
    return builder.select(usable, builder.bitcast(bits, x.type), real(0))


@intrinsic
def multiply_add(_: Any, x: Any, y: Any, z: Any) -> Any:
    """Return x * y + z."""
    return _lanewise(_multiply_add, x, y, z)


@intrinsic
def exp(_: Any, vector: Any) -> Any:
    """Exponentiate values up to 709.

    Below -600 the result is 0, which keeps slow subnormal numbers out of later products. NaN
    gives 0 too, so the weight of one impossible event relative to another, exp(-inf + inf), is 0.
    """
    return _lanewise(_exp, vector)


def _log(builder: Any, x: Any) -> Any:
    real, whole = _constants(x)
    bits = builder.bitcast(x, whole(0).type)
    power = builder.ashr(builder.sub(bits, whole(0x3FE6A09E667F3BCD)), whole(52))  # sqrt(1/2)
    near_one = builder.bitcast(builder.sub(bits, builder.shl(power, whole(52))), x.type)
    ratio = builder.fdiv(builder.fsub(near_one, real(1)), builder.fadd(near_one, real(1)))
    atanh = _polynomial(builder, builder.fmul(ratio, ratio), [2 / (2 * k + 1) for k in range(10)])
    result = _multiply_add(
        builder, builder.sitofp(power, x.type), real(math.log(2)), builder.fmul(ratio, atanh)
    )
    return _if_less(builder, real(0), x, result, real(-math.inf))


@intrinsic
def log(_: Any, vector: Any) -> Any:
    """Take the logarithm of finite values; 0 gives -inf."""
    return _lanewise(_log, vector)
