"""`Lanes`: a Numba value that holds one number for each of several replicates.

On a CPU it is an LLVM vector of WIDTH numbers, so the kernel reads as if it served one replicate
and compiles to SIMD code. On a GPU, where each thread has one replicate, it is a single number;
unlike Numba's own scalars, it is never widened. A scalar operand takes the lanes' type.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# Two AVX2 registers of float32: the second hides the latency of the first.
WIDTH = 16

Lanes = Any

# Kernel code never allocates, so it needs no reference counts.
inline = njit(
    forceinline=True,
    error_model="numpy",
    _nrt=False,
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
)


class LanesType(types.Type):
    def __init__(self, element: Any, width: int) -> None:
        self.element, self.width = element, width
        super().__init__(f"Lanes({element} x {width})")

    def of(self, element: Any) -> "LanesType":
        return LanesType(element, self.width)


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes_type: LanesType) -> None:
        element, width = manager.lookup(lanes_type.element).get_value_type(), lanes_type.width
        super().__init__(
            manager, lanes_type, ir.VectorType(element, width) if width > 1 else element
        )


def _as_vector(context: Any, builder: Any, value: Any, given: Any, wanted: LanesType) -> Any:
    if isinstance(given, LanesType):
        return value
    scalar = context.cast(builder, value, given, wanted.element)
    if wanted.width == 1:
        return scalar
    empty = context.get_value_type(wanted)(ir.Undefined)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _common_type(*operands: Any) -> LanesType | None:
    vectors = {operand for operand in operands if isinstance(operand, LanesType)}
    return vectors.pop() if len(vectors) == 1 else None


def _define_operator(function: Any, emit: Callable[..., Any], result: Any = None) -> None:
    @type_callable(function)
    def infer(context: Any) -> Any:
        return lambda a, b: (common := _common_type(a, b)) and common.of(result or common.element)

    @lower_builtin(function, LanesType, LanesType)
    @lower_builtin(function, LanesType, types.Number)
    @lower_builtin(function, types.Number, LanesType)
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        common: Any = _common_type(*signature.args)
        pairs = zip(values, signature.args, strict=True)
        a, b = (_as_vector(context, builder, value, given, common) for value, given in pairs)
        return emit(builder, isinstance(common.element, types.Float), a, b)


def _instruction(on_floats: str, on_integers: str) -> Callable[..., Any]:
    def emit(builder: Any, floating: bool, a: Any, b: Any) -> Any:
        if floating:  # fused multiply-add is the only liberty taken, so NaN and inf survive
            return getattr(builder, on_floats)(a, b, flags=("contract",))
        return getattr(builder, on_integers)(a, b)

    return emit


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, floating, a, b: builder.fcmp_ordered(symbol, a, b)


for _name, _on_floats, _on_integers in (
    ("add", "fadd", "add"),
    ("sub", "fsub", "sub"),
    ("mul", "fmul", "mul"),
    ("truediv", "fdiv", ""),
    ("and", "", "and_"),
    ("or", "", "or_"),
    ("xor", "", "xor"),
    ("lshift", "", "shl"),
    ("rshift", "", "lshr"),
):
    for _form in (f"__{_name}__", f"__i{_name}__"):
        _define_operator(getattr(operator, _form), _instruction(_on_floats, _on_integers))
for _name, _symbol in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">=")):
    _define_operator(getattr(operator, _name), _comparison(_symbol), types.boolean)


def _elementwise(name: str) -> Any:
    def typer(typing: Any, x: LanesType) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if x.width == 1:  # the target's own: libdevice's on a GPU
                function = context.get_function(getattr(math, name), x.element(x.element))
                return function(builder, values)
            vector = values[0].type
            symbol = f"llvm.{name}.v{WIDTH}f{x.element.bitwidth}"
            declared = ir.FunctionType(vector, [vector])
            return builder.call(
                cgutils.get_or_insert_function(builder.module, declared, symbol), values
            )

        return x(x), emit

    return intrinsic(typer)


def _conversion(instruction: str, element: Any) -> Any:
    def typer(typing: Any, x: LanesType) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            wanted = context.get_value_type(signature.return_type)
            same = values[0].type == wanted
            return values[0] if same else getattr(builder, instruction)(values[0], wanted)

        return x.of(element)(x), emit

    return intrinsic(typer)


sqrt, exp, log, absolute = map(_elementwise, ("sqrt", "exp", "log", "fabs"))
bits_of = _conversion("bitcast", types.uint32)
float_from_bits = _conversion("bitcast", types.float32)
signed_to_float = _conversion("sitofp", types.float32)
to_single = _conversion("fptrunc", types.float32)


@intrinsic
def like(typing: Any, x: Any, example: Any) -> Any:
    """Float lanes or a scalar, in the type of `example`: other lanes, or an array of them."""
    wanted = getattr(example, "dtype", example)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if x == wanted or not isinstance(x, LanesType):
            return _as_vector(context, builder, values[0], x, wanted)
        resize = builder.fpext if x.element.bitwidth < wanted.element.bitwidth else builder.fptrunc
        return resize(values[0], context.get_value_type(wanted))

    return wanted(x, example), emit


@intrinsic
def where(typing: Any, mask: LanesType, a: Any, b: Any) -> Any:
    common: Any = _common_type(a, b)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if_true = _as_vector(context, builder, values[1], a, common)
        return builder.select(
            values[0], if_true, _as_vector(context, builder, values[2], b, common)
        )

    return common(mask, a, b), emit


@intrinsic
def any_lane(typing: Any, mask: LanesType) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        packed = builder.bitcast(values[0], ir.IntType(mask.width))
        return builder.icmp_unsigned("!=", packed, packed.type(0))

    return types.boolean(mask), emit


@intrinsic
def is_single(typing: Any, x: LanesType) -> Any:
    """Whether the lanes are float32. The compiler drops the branch that is not taken."""
    return types.boolean(x), lambda *_: ir.IntType(1)(x.element == types.float32)
