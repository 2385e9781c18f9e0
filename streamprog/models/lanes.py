"""Eight floats that the processor works on at once, for kernels whose loops LLVM leaves scalar.

`Lanes` take `+ - * /` with each other and with numbers. They exist only inside kernels. With
NUMBA_DISABLE_JIT=1 they are NumPy arrays.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.datamodel import models
from numba.extending import intrinsic, lower_builtin, register_model, type_callable

from streamprog.arrays import Floats
from streamprog.compiled import hot_kernel, inlined

Lanes = Any
LANES = 8
_DOUBLES, _INTEGERS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(64), LANES)
_PLACES = [ir.IntType(32)(lane) for lane in range(LANES)]


class _LanesType(numba.types.Type):  # type: ignore[misc]
    pass


_LANES, _FLOAT = _LanesType("Lanes"), numba.float64
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))


def _as_lanes(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _LANES:
        return value
    return _joined(builder, [context.cast(builder, value, kind, _FLOAT)] * LANES)


def _joined(builder: Any, numbers: list[Any]) -> Any:
    lanes = _DOUBLES(ir.Undefined)
    for place, number in zip(_PLACES, numbers, strict=True):
        lanes = builder.insert_element(lanes, number, place)
    return lanes


def _lowering(build: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, values: build(
        builder, *map(lambda *each: _as_lanes(context, builder, *each), signature.args, values)
    )


def _define_operator(name: str, instruction: str) -> None:
    def result(left: Any, right: Any) -> Any:
        return _LANES if _LANES in (left, right) else None

    lower = _lowering(lambda ops, *pair: getattr(ops, instruction)(*pair, flags=["contract"]))
    for function in (getattr(operator, name), getattr(operator, f"i{name}")):
        type_callable(function)(lambda _: result)
        for kinds in ((_LANES, _LANES), (_LANES, numba.types.Number), (numba.types.Number, _LANES)):
            lower_builtin(function, *kinds)(lower)


for _pair in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define_operator(*_pair)


def _function(
    plain: Callable[..., Any], count: int, build: Callable[..., Any], result: Any = _LANES
) -> Any:
    """A function of `count` arguments, each lanes or a number: in NumPy, and in LLVM."""

    def typed(*kinds: Any) -> Any:
        return result(*kinds), _lowering(build)

    typers = (
        lambda _, a: typed(a),
        lambda _, a, b: typed(a, b),
        lambda _, a, b, c: typed(a, b, c),
    )
    return plain if numba.config.DISABLE_JIT else intrinsic(typers[count - 1])


def _llvm(name: str) -> Callable[..., Any]:
    shape, symbol = ir.FunctionType(_DOUBLES, [_DOUBLES]), f"llvm.{name}.v{LANES}f64"
    return lambda ops, x: ops.call(cgutils.get_or_insert_function(ops.module, shape, symbol), [x])


def _all(number: float) -> Any:
    return _DOUBLES([number] * LANES)


def _folded(ops: Any, x: Any, join: Callable[[Any, Any], Any]) -> Any:
    """In pairs, so that no step waits for more than two others."""
    numbers = [ops.extract_element(x, place) for place in _PLACES]
    while half := len(numbers) // 2:
        numbers = list(map(join, numbers[:half], numbers[half:]))
    return numbers[0]


def _greater(ops: Any, x: Any, y: Any) -> Any:
    return ops.select(ops.fcmp_ordered(">", y, x), y, x)


def _any_positive(ops: Any, x: Any) -> Any:
    bits = ops.bitcast(ops.fcmp_ordered(">", x, _all(0.0)), ir.IntType(LANES))
    return ops.icmp_unsigned("!=", bits, bits.type(0))


def _two_to_the(ops: Any, x: Any) -> Any:
    # Adding 2^52 leaves a whole number in the lowest bits, from where it moves to the exponent.
    bits = ops.bitcast(ops.fadd(x, _all(2.0**52 + 1023.0)), _INTEGERS)
    return ops.bitcast(ops.shl(bits, _INTEGERS([52] * LANES)), _DOUBLES)


def _exponent(ops: Any, x: Any) -> Any:
    bits = ops.lshr(ops.bitcast(x, _INTEGERS), _INTEGERS([52] * LANES))
    placed = ops.or_(bits, ops.bitcast(_all(2.0**52), _INTEGERS))
    return ops.fsub(ops.bitcast(placed, _DOUBLES), _all(2.0**52 + 1023.0))


spread = _function(lambda x: np.full(LANES, x), 1, lambda _, x: x)
"""A number in every lane."""
sqrt = _function(np.sqrt, 1, _llvm("sqrt"))
absolute = _function(np.abs, 1, _llvm("fabs"))
total = _function(np.sum, 1, lambda ops, x: _folded(ops, x, ops.fadd), _FLOAT)
greatest = _function(np.max, 1, lambda ops, x: _folded(ops, x, partial(_greater, ops)), _FLOAT)
any_positive = _function(lambda x: (x > 0.0).any(), 1, _any_positive, numba.boolean)
if_positive = _function(
    lambda x, yes, no: np.where(x > 0.0, yes, no),
    3,
    lambda ops, x, yes, no: ops.select(ops.fcmp_ordered(">", x, _all(0.0)), yes, no),
)
maximum = _function(np.maximum, 2, _greater)
minimum = _function(np.minimum, 2, lambda ops, x, y: ops.select(ops.fcmp_ordered("<", y, x), y, x))
_power_of_two = _function(np.exp2, 1, _two_to_the)
_exponent_of_two = _function(lambda x: np.frexp(x)[1] - 1.0, 1, _exponent)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), _DOUBLES.as_pointer())


def _type_load(_: Any, vector: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _LANES(vector, numba.int64), generate


def _type_store(_: Any, vector: Any, at: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return numba.void(vector, numba.int64, _LANES), generate


load: Callable[[Floats, int], Lanes] = intrinsic(_type_load)
"""`vector[at : at + LANES]`, all of which must exist."""
store: Callable[[Floats, int, Lanes], None] = intrinsic(_type_store)

if numba.config.DISABLE_JIT:
    load = lambda vector, at: vector[at : at + LANES].copy()  # noqa: E731
    store = lambda vector, at, lanes: vector.__setitem__(slice(at, at + LANES), lanes)  # noqa: E731

_LOG_TWO, _LOG_TWO_REST = 0.6931471803691238, 1.9082149292705877e-10
"""The first has so few digits that its multiples are exact."""
_ROUNDER = 1.5 * 2.0**52
_EXPM1_SERIES = np.array([1.0 / math.factorial(power) for power in range(1, 13)])
_ATANH_SERIES = 1.0 / np.arange(1.0, 20.0, 2.0)
_NUMBERS = np.arange(float(LANES))
_FARTHEST_SCORE = 10.0


def _tail_series() -> Any:
    """The normal tail over its density's shape, against (2.5 - score) / (2.5 + score / 2)."""

    def ratio(places: Floats) -> Any:
        scores = 2.5 * (1.0 - places) / (1.0 + 0.5 * places)
        return [0.5 * math.erfc(z * math.sqrt(0.5)) * math.exp(0.5 * z * z) for z in scores]

    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(ratio, 17))


_TAIL_SERIES = _tail_series()


@inlined
def aligned(size: int) -> Floats:
    """An empty vector. Lanes that straddle two cache lines take twice as long to move."""
    vector = np.empty(size + LANES)
    return vector[LANES - np.int64(vector.ctypes.data) // 8 % LANES :]


@hot_kernel
def numbers() -> Lanes:
    """0, 1, 2 and so on."""
    return load(_NUMBERS, 0)


@hot_kernel
def _series(terms: Floats, x: Lanes) -> Lanes:
    """Of an even number of terms. Two short chains of products finish sooner than one long one."""
    square, even, odd = x * x, spread(terms[-2]), spread(terms[-1])
    for power in range(len(terms) - 4, -1, -2):
        even, odd = even * square + terms[power], odd * square + terms[power + 1]
    return even + odd * x


@hot_kernel
def exp_less(x: Lanes, less: float) -> Lanes:
    """exp(x) - less, for x within 700 of 0. With 1 it keeps its digits near 0."""
    doublings = (x * (1.0 / _LOG_TWO) + _ROUNDER) - _ROUNDER
    rest, scale = x - doublings * _LOG_TWO - doublings * _LOG_TWO_REST, _power_of_two(doublings)
    return scale * rest * _series(_EXPM1_SERIES, rest) + (scale - less)


@hot_kernel
def log(x: Lanes) -> Lanes:
    """For x from 1e-300 to 1e300."""
    doublings = _exponent_of_two(x * math.sqrt(2.0))
    rest = x * _power_of_two(0.0 - doublings)
    ratio = (rest - 1.0) / (rest + 1.0)
    small = 2.0 * ratio * _series(_ATANH_SERIES, ratio * ratio) + doublings * _LOG_TWO_REST
    return doublings * _LOG_TWO + small


@hot_kernel
def p_positive(mean: Lanes, variance: Lanes) -> Lanes:
    """P(a normal > 0), taken as certain either way beyond ten standard deviations."""
    score = minimum(absolute(mean) / sqrt(variance), _FARTHEST_SCORE)
    tail = _series(_TAIL_SERIES, (2.5 - score) / (2.5 + 0.5 * score))
    tail = if_positive(_FARTHEST_SCORE - score, tail * exp_less(-0.5 * score * score, 0.0), 0.0)
    return if_positive(mean, 1.0 - tail, tail)
