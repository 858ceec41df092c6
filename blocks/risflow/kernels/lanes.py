"""Eight float32 in one register, for kernels.

LLVM vectorises one loop at a time and so keeps sums in memory; with these a kernel can hold them in registers.
LLVM maps the type on to whatever the processor has. `+`, `-` and `*` work, also with a number on one side.

A *pack* is eight complex values as 16 floats: the real parts, then the imaginary ones.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from risflow.kernels.jit import FAST_MATH

LANES = 8
PACK = 2 * LANES

_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _shuffle(builder: Any, value: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(ir.IntType(32), LANES), order))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _lanes:
        return value
    single = context.cast(builder, value, kind, types.float32)
    return _shuffle(builder, builder.insert_element(_VECTOR(None), single, ir.IntType(32)(0)), [0] * LANES)


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    def typer(left: Any, right: Any) -> Any:
        return _lanes if _lanes in (left, right) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = (_as_vector(context, builder, *pair) for pair in zip(values, signature.args, strict=True))
        return getattr(builder, instruction)(left, right, flags=FAST_MATH)

    for function in operators:
        type_callable(function)(lambda context: typer)
        for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
            lower_builtin(function, *kinds)(lower)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)


def _first_float(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    at = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, ir.FloatType().as_pointer()), [at], inbounds=True)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.bitcast(_first_float(context, builder, signature, values), _VECTOR.as_pointer())


def _holds_floats(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype in (types.float32, types.complex64)


@intrinsic
def _load(typing: Any, array: Any, at: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return (_lanes(array, at), build) if _holds_floats(array) else None


@intrinsic
def _gather(typing: Any, array: Any, at: Any, stride: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, found = _first_float(context, builder, signature, values), _VECTOR(None)
        for lane in range(LANES):
            address = builder.gep(first, [builder.mul(values[2], values[2].type(lane))], inbounds=True)
            found = builder.insert_element(found, builder.load(address), ir.IntType(32)(lane))
        return found

    return (_lanes(array, at, types.intp), build) if _holds_floats(array) else None


@intrinsic
def _store(typing: Any, array: Any, at: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return (types.none(array, at, _lanes), build) if _holds_floats(array) else None


@intrinsic
def _stream(typing: Any, array: Any, at: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, word = _address(context, builder, signature, values), ir.IntType(64)
        past_boundary = builder.and_(builder.ptrtoint(address, word), word(4 * LANES - 1))
        with builder.if_else(builder.icmp_unsigned("==", past_boundary, word(0))) as (aligned, unaligned):
            with aligned:
                hint = builder.module.add_metadata([ir.IntType(32)(1)])
                builder.store(values[2], address, align=4 * LANES).set_metadata("nontemporal", hint)
            with unaligned:
                builder.store(values[2], address, align=4)
        return context.get_dummy_value()

    return (types.none(array, at, _lanes), build) if _holds_floats(array) else None


@intrinsic
def _splat(typing: Any, number: Any) -> Any:
    return _lanes(number), lambda context, builder, signature, values: _as_vector(context, builder, values[0], number)


def _reduction(join: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def reduce(typing: Any, value: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            folded = values[0]
            for distance in (4, 2, 1):
                folded = join(builder, folded, _shuffle(builder, folded, [i ^ distance for i in range(LANES)]))
            return builder.fpext(builder.extract_element(folded, ir.IntType(32)(0)), ir.DoubleType())

        return types.float64(_lanes), build

    return reduce


def _permutation(order: list[int], signs: list[int]) -> Any:
    @intrinsic
    def permute(typing: Any, value: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.fmul(_shuffle(builder, values[0], order), _VECTOR([float(sign) for sign in signs]))

        return _lanes(_lanes), build

    return permute


load: Any = _load
"""load(array, at): the eight floats from flat position `at` of a float32 or complex64 array. Nothing checks bounds."""
gather: Any = _gather
"""gather(array, at, stride): eight floats that lie `stride` apart."""
store: Any = _store
"""store(array, at, lanes)."""
stream: Any = _stream
"""stream(array, at, lanes): `store` past the caches, where the address allows it."""
splat: Any = _splat
"""splat(number): it in every lane."""
total = _reduction(lambda builder, a, b: builder.fadd(a, b))
"""total(lanes): their sum."""
highest = _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
"""highest(lanes): the greatest of them."""
times_j = _permutation([i ^ 1 for i in range(LANES)], [-1, 1] * (LANES // 2))
"""j times four complex numbers whose real and imaginary parts alternate."""
backwards = _permutation(list(range(LANES))[::-1], [1] * LANES)
