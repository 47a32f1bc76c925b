"""A float32 vector type for numba, holding one value for each draw of a block.

The hot loops sum over coordinates for many draws at once. LLVM's auto-vectoriser keeps such
sums in memory; with an explicit vector type they stay in registers. LLVM splits the vector to
fit whatever the processor has.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    overload,
    register_model,
    type_callable,
)

WIDTH = 32  # two of the widest registers, so that two sums are in flight
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)


def pad_to_blocks(count: int) -> int:
    """Round up to whole blocks."""
    return -(-count // WIDTH) * WIDTH


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _as_vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _LANES:
        return value
    scalar = context.cast(builder, value, numba_type, types.float32)
    head = builder.insert_element(_VECTOR(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(head, head, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    array_type = signature.args[0]
    data = context.make_array(array_type)(context, builder, arguments[0]).data
    vector = ir.VectorType(context.get_data_type(array_type.dtype), WIDTH)
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [arguments[1]]), vector


def _call(builder: Any, name: str, *arguments: Any, flags: Any = ()) -> Any:
    signature = ir.FunctionType(_VECTOR, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f32")
    return builder.call(function, arguments, fastmath=flags)


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """Repeat a number in every lane."""
    return _LANES(value), lambda context, builder, _, args: _as_vector(
        context, builder, args[0], value
    )


@intrinsic
def load(_: Any, array: Any, block: Any) -> Any:
    """Read the `block`-th run of `WIDTH` elements of a contiguous float array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, vector = _address(context, builder, signature, arguments)
        values = builder.load(address, align=1, typ=vector)
        return values if array.dtype == types.float32 else builder.fptrunc(values, _VECTOR)

    return (_LANES(array, types.intp), generate) if array.layout == "C" else None


@intrinsic
def load_pairs(_: Any, array: Any, block: Any) -> Any:
    """Read a run of int32 words as two numbers each: the word, and the word shifted left 16."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, vector = _address(context, builder, signature, arguments)
        words = builder.load(address, align=1, typ=vector)
        halves = words, builder.shl(words, vector([16] * WIDTH))
        numbers = [builder.sitofp(half, _VECTOR) for half in halves]
        return context.make_tuple(builder, signature.return_type, numbers)

    fits = array.layout == "C" and array.dtype == types.int32
    return (types.UniTuple(_LANES, 2)(array, types.intp), generate) if fits else None


@intrinsic
def store(_: Any, array: Any, block: Any, values: Any) -> Any:
    """Write the `block`-th run of `WIDTH` elements of a contiguous float32 array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments)[0], align=1)

    fits = array.layout == "C" and array.dtype == types.float32
    return (types.void(array, types.intp, _LANES), generate) if fits else None


@intrinsic
def magnitude(_: Any, values: Any) -> Any:
    """Take each lane's absolute value."""
    return _LANES(_LANES), lambda _, builder, __, args: _call(builder, "fabs", *args)


@intrinsic
def root(_: Any, values: Any) -> Any:
    """Take each lane's square root."""
    return _LANES(_LANES), lambda _, builder, __, args: _call(builder, "sqrt", *args)


@intrinsic
def lowest(_: Any, values: Any) -> Any:
    """Return the least lane; unspecified if one is NaN."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (least,) = arguments
        for shift in (WIDTH >> level for level in range(1, WIDTH.bit_length())):
            order = ir.VectorType(ir.IntType(32), WIDTH)([i ^ shift for i in range(WIDTH)])
            other = builder.shuffle_vector(least, least, order)
            least = builder.select(builder.fcmp_ordered("<", least, other), least, other)
        return builder.extract_element(least, ir.IntType(32)(0))

    return types.float32(_LANES), generate


@intrinsic
def _inverse_root(_: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # "fast" admits the hardware estimate plus a Newton step, good to a few float32 ulps.
        roots = _call(builder, "sqrt", *arguments, flags=("fast",))
        return builder.fdiv(_VECTOR([1.0] * WIDTH), roots, flags=("fast",))

    return _LANES(_LANES), generate


@intrinsic
def _power(_: Any, base: Any, exponent: Any) -> Any:
    return _LANES(_LANES, _LANES), lambda _, builder, __, args: _call(builder, "pow", *args)


def inverse_power(base: Any, beta: Any) -> tuple[Any, Any]:
    """Return ``base**-beta`` and ``1 / base``, of a number or of lanes."""
    return base**-beta, 1 / base


@overload(inverse_power, jit_options={"error_model": "numpy"})
def _inverse_power(base: Any, beta: Any) -> Any:
    def of_lanes(base: Any, beta: Any) -> Any:
        estimate = _inverse_root(base)
        return (estimate if beta == 0.5 else _power(base, splat(-beta))), estimate * estimate

    def of_number(base: Any, beta: Any) -> Any:
        inverse = 1 / base
        return (math.sqrt(inverse) if beta == 0.5 else inverse**beta), inverse

    return of_lanes if base == _LANES else of_number


def _define_operator(instruction: str, *operators: Callable[..., Any]) -> None:
    """Emit the instruction in place; an overload would compile once for each pair of types."""

    def result_type(left: Any, right: Any) -> Any:
        return _LANES if _LANES in (left, right) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        vectors = [_as_vector(context, builder, *pair) for pair in pairs]
        return getattr(builder, instruction)(*vectors, flags=("contract",))

    for symbol in operators:
        type_callable(symbol)(lambda _: result_type)
        for operands in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
            lower_builtin(symbol, *operands)(generate)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
