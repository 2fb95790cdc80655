"""Processor instructions that Numba does not offer: bit counts, and vectors of four floats.

A map's four operators sit side by side in memory and always get the same treatment, so one vector
instruction serves all of them. LLVM lowers these to whatever the processor has.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

# An intrinsic's first argument is Numba's typing context, which callers do not pass.
intrinsic: Any = extending.intrinsic
_VECTOR = ir.VectorType(ir.DoubleType(), 4)


class _Four(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Four")


@extending.register_model(_Four)
class _FourModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


FOUR = _Four()


@intrinsic
def population(_: Any, bits: Any) -> Any:
    """The number of set bits."""
    return types.int64(types.int64), lambda context, builder, signature, args: builder.ctpop(*args)


@intrinsic
def leading_zeros(_: Any, bits: Any) -> Any:
    """The number of zeros above the highest set bit."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctlz(*args, cgutils.false_bit)

    return types.int64(types.int64), generate


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    if kind.layout != "C" or kind.dtype != types.float64:
        raise TypeError("rows of four need a C-contiguous array of float64")
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


def _place(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    first = _address(context, builder, kind, array, index.type(0))
    element = builder.gep(builder.bitcast(first, _VECTOR.element.as_pointer()), [index])
    return builder.bitcast(element, _VECTOR.as_pointer())


def _accessors(locate: Callable[..., Any]) -> tuple[Any, Any]:
    """A load and a store of the four numbers that ``locate`` finds, with no check of bounds."""

    def load(_: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(locate(context, builder, array, *args), align=8)

        return FOUR(array, types.int64), generate

    def store(_: Any, array: Any, index: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            builder.store(args[2], locate(context, builder, array, *args[:2]), align=8)

        return types.void(array, types.int64, FOUR), generate

    return intrinsic(load), intrinsic(store)


# ``array.reshape(-1, 4)[index]``
load, store = _accessors(_address)
# ``array.ravel()[index : index + 4]``
load_from, store_from = _accessors(_place)


@intrinsic
def repeat(_: Any, value: Any) -> Any:
    """One number four times."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.Constant(_VECTOR, None)
        for lane in range(4):
            vector = builder.insert_element(vector, args[0], ir.IntType(32)(lane))
        return vector

    return FOUR(types.float64), generate


@intrinsic
def times(_: Any, a: Any, b: Any) -> Any:
    """a b, lane by lane."""
    return FOUR(FOUR, FOUR), lambda context, builder, signature, args: builder.fmul(*args)


@intrinsic
def add_product(_: Any, total: Any, a: Any, b: Any) -> Any:
    """total + a b, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.fmul(*args[1:], flags=["contract"])
        return builder.fadd(args[0], product, flags=["contract"])

    return FOUR(FOUR, FOUR, FOUR), generate
