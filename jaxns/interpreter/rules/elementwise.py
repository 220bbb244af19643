"""Arithmetic, comparisons, conversions and choices, entry by entry."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from jaxns.interpreter.kernel import SCALAR, Kernel, Signature, identity, rule, streaming_seconds

Function = Callable[..., Any]

# Python's operators are several times quicker on scalars than the ufuncs behind them.
_OF_ANY_DTYPE: dict[str, Function] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "eq", "ne")},
    **{"and": operator.and_, "or": operator.or_, "xor": operator.xor},
    **{"add_any": operator.add, "square": lambda a: a * a, "real": np.real, "imag": np.imag},
    **{"shift_left": operator.lshift, "nextafter": np.nextafter},
}
_OF_REALS: dict[str, Function] = {
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")},
    **{name: getattr(np, name) for name in ("sqrt", "floor", "ceil", "sign")},
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "clamp": lambda low, a, high: np.minimum(np.maximum(a, low), high),
}
_TRANSCENDENTAL: dict[str, Function] = {
    **{name: getattr(np, name) for name in ("exp", "exp2", "expm1", "log", "log2", "log1p")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "cbrt")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh")},
    **{"atanh": np.atanh, "logistic": special.expit, "erf": special.erf, "erfc": special.erfc},
}


def _is_real(types: Signature) -> bool:
    return all(t.dtype.kind != "c" for t in types.operands)


def _plain(function: Function, complex_too: bool) -> Callable[[Signature], Function | None]:
    return lambda types: function if complex_too or _is_real(types) else None


for _name, _function in (_OF_ANY_DTYPE | _OF_REALS | _TRANSCENDENTAL).items():
    rule(_name, elementwise=True)(_plain(_function, _name in _OF_ANY_DTYPE))


@rule("not", elementwise=True)
def _not(types: Signature) -> Function:
    return (lambda a: a ^ np.True_) if types.result == ((), bool) else operator.invert


@rule("is_finite", elementwise=True)
def _is_finite(types: Signature) -> Function:
    return np.isfinite if types.result.shape else lambda a: abs(a) < np.inf


@rule("max", elementwise=True)
def _max(types: Signature) -> Function | None:
    if not _is_real(types):
        return None
    return np.maximum if types.result.shape else lambda a, b: a if a >= b or a != a else b


@rule("min", elementwise=True)
def _min(types: Signature) -> Function | None:
    if not _is_real(types):
        return None
    return np.minimum if types.result.shape else lambda a, b: a if a <= b or a != a else b


@rule("div", elementwise=True)
def _div(types: Signature) -> Function | None:
    """Whole numbers round towards zero, and a division by zero sets every bit."""
    if types.result.dtype.kind in "fc":
        return operator.truediv if _is_real(types) else None
    ones = ~types.result.dtype.type(0)
    return lambda a, b: np.where(b == 0, ones, (a - np.fmod(a, b)) // b)


@rule("rem", elementwise=True)
def _rem(types: Signature) -> Function:
    if types.result.dtype.kind == "f":
        return np.fmod
    return lambda a, b: np.where(b == 0, a, np.fmod(a, b))


@rule("pow", elementwise=True)
def _pow(types: Signature) -> Function | None:
    """Given one exponent of ½, NumPy takes a root, which differs at −∞."""

    def power(a: Any, b: Any) -> Any:
        if b.size == 1 and b == 0.5:
            a = np.where(a == -np.inf, -a, a)
        return np.power(a, b, dtype=types.result.dtype)

    return power if _is_real(types) else None


@rule("integer_pow", elementwise=True)
def _integer_pow(types: Signature, y: int) -> Function:
    def power(a: Any, n: int) -> Any:
        if n < 2:
            return a if n else np.ones_like(a)
        half = power(a * a, n // 2)
        return half * a if n % 2 else half

    return (lambda a: power(a, y)) if y >= 0 else lambda a: 1 / power(a, -y)


@rule("round", elementwise=True)
def _round(types: Signature, rounding_method: Any) -> Function | None:
    return np.rint if rounding_method.name == "TO_NEAREST_EVEN" else None


@rule("conj", elementwise=True)
def _conj(types: Signature, input_dtype: Any) -> Function | None:
    return None if _is_real(types) else np.conj


@rule("complex", elementwise=True)
def _complex(types: Signature) -> Function:
    def join(real: Any, imaginary: Any) -> Any:
        result = np.empty(*types.result)
        result.real, result.imag = real, imaginary
        return result

    return join


def _shift_right(kind: str, types: Signature) -> Function:
    """NumPy's shift is arithmetic on signed numbers, and logical on unsigned ones."""
    dtype = types.result.dtype
    if dtype.kind == kind:
        return operator.rshift
    other = np.dtype(f"{kind}{dtype.itemsize}")
    return lambda a, b: (a.view(other) >> b.view(other)).view(dtype)


rule("shift_right_arithmetic", elementwise=True)(functools.partial(_shift_right, "i"))
rule("shift_right_logical", elementwise=True)(functools.partial(_shift_right, "u"))


@rule("convert_element_type", elementwise=True)
def _convert(types: Signature, new_dtype: Any, weak_type: bool) -> Function | None:
    old, new = types.operands[0].dtype, types.result.dtype
    if old == new:
        return identity
    if old.kind == "c" and new.kind != "c":
        return (lambda a: a.real.astype(new)) if new.kind == "f" else None
    if old.kind == "f" and new.kind in "iu":
        return functools.partial(_saturated, np.iinfo(new))
    return (lambda a: a.astype(new)) if types.result.shape or new.kind in "iu" else new.type


def _saturated(info: Any, a: Any) -> Any:
    """A float beyond the range of an integer becomes its end, and NaN becomes 0."""
    low, high = a <= float(info.min), a >= float(info.max)
    inside = np.where(low | high | np.isnan(a), 0, a).astype(info.dtype)
    return np.where(low, info.min, np.where(high, info.max, inside))


@rule("bitcast_convert_type")
def _bitcast(types: Signature, new_dtype: Any) -> Function | None:
    same_size = types.operands[0].shape == types.result.shape
    return (lambda a: a.view(new_dtype)) if same_size else None


@rule("select_n", elementwise=True)
def _select(types: Signature) -> Kernel | Function:
    which, *cases = types.operands
    is_pair = which.dtype == bool and len(cases) == 2
    if not which.shape and len(set(cases)) == 1:
        if is_pair:
            return Kernel(lambda on, no, yes: yes if on else no, SCALAR, allocates=False)
        last = len(cases) - 1
        return Kernel(lambda i, *cases: cases[min(max(int(i), 0), last)], SCALAR, allocates=False)
    if is_pair:  # It branches at each entry, so it is slower than arithmetic.
        return Kernel(lambda on, no, yes: np.where(on, yes, no), 2 * streaming_seconds(types))

    def choose(i: np.ndarray, found: np.ndarray, *others: np.ndarray) -> np.ndarray:
        for number, case in enumerate(others or [found], 1):
            found = np.where(i >= number, case, found)
        return found

    return choose
