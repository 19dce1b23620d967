"""`Lanes`, a Numba vector with one number for each of several replicates, and its arithmetic.

On a CPU it is an LLVM vector of WIDTH numbers, so the kernel reads as if it served one replicate
and compiles to SIMD code. On a GPU, where each thread has one replicate, it is a single number;
unlike Numba's own scalars, it is never widened. A scalar operand takes the lanes' type.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array
from numpy.polynomial import Chebyshev, Polynomial

# Two AVX2 registers of float32: the second hides the latency of the first.
WIDTH = 16

Lanes = Any
LaneArray = Any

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


class LaneArrayType(types.Array):
    def __init__(self, dtype: LanesType, ndim: int, layout: str) -> None:
        name = f"lane_array({dtype}, {ndim}d, {layout})"
        super().__init__(dtype, ndim, layout, name=name, aligned=dtype.width == 1)

    def copy(self, dtype: Any = None, ndim: Any = None, layout: Any = None, **_: Any) -> Any:
        return LaneArrayType(self.dtype, ndim or self.ndim, layout or self.layout)


register_model(LaneArrayType)(models.ArrayModel)


def _index_unsigned(function: Any, *value: Any) -> None:
    """Index without Numba's test for a negative index, a fifth of an inner loop's instructions."""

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


def _fit(f: Callable, low: float, high: float, degree: int) -> tuple[float, ...]:
    """A near-minimax polynomial's coefficients, lowest power first."""
    fitted = Chebyshev.interpolate(f, degree, domain=[low, high])
    return tuple(float(c.real) for c in fitted.convert(kind=Polynomial).coef)


_EXP2 = _fit(lambda t: np.expm1(t * math.log(2)) / t, -0.5, 0.5 + 1e-3, 4)
_LOG = _fit(lambda t: -2 * np.log1p(t) / t, math.sqrt(0.5) - 1, math.sqrt(2) - 1, 6)
_SINE = _fit(lambda s: np.sin(np.sqrt(s)) / np.sqrt(s), 0, (math.pi / 2) ** 2, 3)
_COSINE = _fit(lambda s: np.cos(np.sqrt(s)), 0, (math.pi / 2) ** 2, 4)

_ONE_BITS = 0x3F800000
_SQRT_HALF_BITS = 0x3F3504F3
_MANTISSA_WIDTH = 23
# Adding this rounds a float32 to a whole number, and leaves its biased exponent in the low bits.
_ROUNDER = 1.5 * 2.0**_MANTISSA_WIDTH + 127


@inline
def maximum(a: Lanes, b: Lanes) -> Lanes:
    """The larger one, or `a` if either is NaN."""
    return where(b > a, b, a)


@inline
def minimum(a: Lanes, b: Lanes) -> Lanes:
    """The smaller one, or `a` if either is NaN."""
    return where(b < a, b, a)


@inline
def _horner(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    value = like(coefficients[-1], x)
    for i in range(len(coefficients) - 2, -1, -1):
        value = value * x + coefficients[i]
    return value


@inline
def _split_horner(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    """Evaluate even and odd powers apart, which halves the chain of dependent operations."""
    return _horner(coefficients[1::2], x * x) * x + _horner(coefficients[::2], x * x)


@inline
def exp2(x: Lanes) -> Lanes:
    """2^x for x in [−126, 0], and exactly 1 at 0. Float64 goes to the C library."""
    if not is_single(x):
        return exp(x * math.log(2))
    single = to_single(x)
    rounded = single + _ROUNDER
    fraction = single - (rounded - _ROUNDER)
    power = float_from_bits(bits_of(rounded) << _MANTISSA_WIDTH)
    return like((_horner(_EXP2, fraction) * fraction + 1) * power, x)


@inline
def minus_twice_log(x: Lanes, shift: int) -> Lanes:
    """−2 log(x / 2^shift) for positive float32 x, through x = m · 2^e with m in [√½, √2)."""
    moved = bits_of(x) + (_ONE_BITS - _SQRT_HALF_BITS)
    e = signed_to_float((moved >> _MANTISSA_WIDTH) - (127 + shift))
    t = float_from_bits((moved & (2**_MANTISSA_WIDTH - 1)) + _SQRT_HALF_BITS) - 1
    return _split_horner(_LOG, t) * t + e * (-2 * math.log(2))


@inline
def sine_cosine(angle: Lanes) -> tuple[Lanes, Lanes]:
    """The sine and the cosine of an angle in [−π/2, π/2]."""
    square = angle * angle
    return _horner(_SINE, square) * angle, _horner(_COSINE, square)
