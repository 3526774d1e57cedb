"""A SIMD vector of four floats for kernels, so that one instruction serves all four strains.

Numba does not vectorise loops this short, so this module adds the type through its extension API.
Arithmetic on a `Float4` rounds exactly as it does on each float, on any processor.

Kernels use `load`, `store`, `pack`, `unpack` and the four arithmetic operators. Each is an
intrinsic: a function that takes the arguments' types, and returns a signature with a function that
generates the LLVM code.
"""

import operator
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

Float4: TypeAlias = Any
"""The vector, for annotations. It exists only inside compiled code."""
_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_LANES = [ir.Constant(ir.IntType(32), lane) for lane in range(4)]


class _Float4Type(types.Type):  # type: ignore[misc]
    """The vector's type in numba."""

    def __init__(self) -> None:
        super().__init__("Four")


class _Float4Model(models.PrimitiveModel):  # type: ignore[misc]
    """Tells numba to hold the type as an LLVM vector."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


register_model(_Float4Type)(_Float4Model)
_FLOAT4 = _Float4Type()


def _vector(builder: Any, floats: Any) -> Any:
    """Generate a vector from four floats."""
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for lane, value in zip(_LANES, floats, strict=True):
        vector = builder.insert_element(vector, value, lane)
    return vector


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Generate a pointer to the four floats that begin at an index of an array."""
    kind, index_kinds = signature.args[:2]
    array = context.make_array(kind)(context, builder, arguments[0])
    given = zip(cgutils.unpack_tuple(builder, arguments[1]), index_kinds, strict=True)
    index = [context.cast(builder, value, each, types.intp) for value, each in given]
    index += [context.get_constant(types.intp, 0)] * (kind.ndim - len(index))
    first = cgutils.get_item_pointer(context, builder, kind, array, index)
    return builder.bitcast(first, _VECTOR.as_pointer())


def _is_contiguous_float(array: Any) -> bool:
    return bool(array.dtype == types.float64 and array.layout == "C")


def _load(_: Any, array: Any, index: Any) -> Any:
    """`load(array, index)` reads four floats from a tuple index on. A last 0 may be left out."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return (_FLOAT4(array, index), generate) if _is_contiguous_float(array) else None


def _store(_: Any, array: Any, index: Any, four: Any) -> Any:
    """`store(array, index, four)` writes the floats where `load` would read them."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return (types.none(array, index, _FLOAT4), generate) if _is_contiguous_float(array) else None


def _pack(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """`pack(a, b, c, d)` makes a `Float4`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _vector(builder, arguments)

    return _FLOAT4(*[types.float64] * 4), generate


def _unpack(_: Any, four: Any) -> Any:
    """`unpack(four)` gives a tuple of the floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats = [builder.extract_element(arguments[0], lane) for lane in _LANES]
        return context.make_tuple(builder, signature.return_type, floats)

    return types.UniTuple(types.float64, 4)(_FLOAT4), generate


load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
pack: Any = intrinsic(_pack)
unpack: Any = intrinsic(_unpack)


def _define_operator(operation: Any, instruction: str) -> None:
    """Let an operator take two `Float4`, or one and a number on either side."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sides = [
            each if each.type == _VECTOR else _vector(builder, [each] * 4) for each in arguments
        ]
        return getattr(builder, instruction)(*sides)

    def typed(_: Any, left: Any, right: Any) -> Any:
        sides = [each if each == _FLOAT4 else types.float64 for each in (left, right)]
        return _FLOAT4(*sides), generate

    compute = intrinsic(typed)

    def implement(left, right):  # type: ignore[no-untyped-def]
        return (lambda left, right: compute(left, right)) if _FLOAT4 in (left, right) else None

    overload(operation)(implement)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
