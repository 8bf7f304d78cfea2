"""A numba type for `WIDTH` numbers that are computed on together.

LLVM will not vectorise a loop that looks up a spline's pieces. With this type the kernels read as scalar code and
are vector code on any processor, since LLVM splits a vector into whatever registers there are.
A scalar that meets lanes takes their dtype.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

intrinsic: Any = extending.intrinsic  # its type stubs do not know that callers leave out the first argument

WIDTH = 32
_CONTRACT = ("contract",)  # allow fused multiply-adds, and nothing else of fast-math


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), WIDTH))


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    if isinstance(kind, Lanes):
        return value
    blank = context.get_value_type(lanes)(ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, kind, lanes.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _elementwise(kinds: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    lanes = next(kind for kind in kinds if isinstance(kind, Lanes))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_as_lanes(context, builder, *pair, lanes) for pair in zip(values, kinds, strict=True)))

    return lanes(*kinds), generate


def _define(python_operator: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _elementwise((a, b), lambda builder, x, y: getattr(builder, instruction)(x, y, flags=_CONTRACT))

    @overload(python_operator)
    def _(a, b):  # type: ignore[no-untyped-def]  # numba wants the signature of the lambda below
        return (lambda a, b: apply(a, b)) if isinstance(a, Lanes) or isinstance(b, Lanes) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@intrinsic
def if_below(_: Any, x: Any, limit: Any, below: Any, otherwise: Any) -> Any:
    """`below if x < limit else otherwise`, in each lane."""
    kinds = (x, limit, below, otherwise)
    return _elementwise(kinds, lambda builder, a, b, yes, no: builder.select(builder.fcmp_ordered("<", a, b), yes, no))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    element = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return builder.bitcast(element, context.get_value_type(Lanes(kind.dtype)).as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """`WIDTH` numbers of a contiguous array, from the flat `index` on. Bounds are the caller's care."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=1)

    return Lanes(array.dtype)(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=1)

    return types.void(array, types.intp, Lanes(array.dtype)), generate


def _reduction(name: str) -> Any:
    @intrinsic
    def reduce(_: Any, lanes: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = ir.FunctionType(values[0].type.element, [values[0].type])
            symbol = f"llvm.vector.reduce.{name}.v{WIDTH}f{lanes.dtype.bitwidth}"
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), values, fastmath=["nnan"])

        return lanes.dtype(lanes), generate

    return reduce


least, greatest = _reduction("fmin"), _reduction("fmax")
