"""Arrays of `Lanes`, as views of NumPy's memory. They take no negative index."""

import operator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model
from numba.np.arrayobj import populate_array

from aisle.engines.fused.lanes import WIDTH, LanesType

LaneArray = Any


class LaneArrayType(types.Array):
    def __init__(self, dtype: LanesType, ndim: int, layout: str) -> None:
        name = f"lane_array({dtype}, {ndim}d, {layout})"
        super().__init__(dtype, ndim, layout, name=name, aligned=dtype.width == 1)

    def copy(self, dtype: Any = None, ndim: Any = None, layout: Any = None, **_: Any) -> Any:
        return LaneArrayType(self.dtype, ndim or self.ndim, layout or self.layout)


register_model(LaneArrayType)(models.ArrayModel)


def _index_unsigned(function: Any, *value: Any) -> None:
    """Numba's test for a negative index is a fifth of the instructions in an inner loop."""

    @lower_builtin(function, LaneArrayType, types.Integer, *value)
    @lower_builtin(function, LaneArrayType, types.BaseTuple, *value)
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, index, *rest = signature.args
        plain = types.Array(array.dtype, array.ndim, array.layout, aligned=array.aligned)
        unsigned = (
            types.UniTuple(types.uintp, len(index))
            if isinstance(index, types.BaseTuple)
            else types.uintp
        )
        return context.get_function(function, signature.return_type(plain, unsigned, *rest))(
            builder, values
        )


_index_unsigned(operator.getitem)
_index_unsigned(operator.setitem, types.Any)


@intrinsic
def lanes(typing: Any, array: Any, lane: Any) -> Any:
    """View a contiguous array of shape (..., WIDTH) as an array of lanes: all, or else one."""
    whole = isinstance(lane, types.NoneType)
    element = LanesType(array.dtype, WIDTH if whole else 1)
    viewed = LaneArrayType(element, array.ndim - 1, "C" if whole else "A")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        view = context.make_array(viewed)(context, builder)
        first = source.data if whole else builder.gep(source.data, [values[1]])
        size = context.get_constant(types.intp, WIDTH * array.dtype.bitwidth // 8)
        populate_array(
            view,
            data=builder.bitcast(first, view.data.type),
            shape=cgutils.unpack_tuple(builder, source.shape)[:-1],
            strides=[*cgutils.unpack_tuple(builder, source.strides)[:-2], size],
            itemsize=size,
            meminfo=None,
        )
        return view._getvalue()

    return (viewed(array, lane), emit) if array.layout == "C" else None
