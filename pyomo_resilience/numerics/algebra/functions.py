"""The functions that an expression may call, each defined once; substitution; differentiation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from flint import fmpq

from .expression import ONE, Call, Expr, constant, replace_atoms, symbol, symbols_of, total

HALF = fmpq(1, 2)


@dataclass(frozen=True)
class Definition:
    """A monotone function that Arb, SymPy and Pyomo know by its name needs nothing but this."""

    in_floats: Callable[..., Any]
    slopes: Callable[..., tuple[Expr, ...]] | None  # from the function's value and its arguments
    arity: int = 1
    numbers: int = 0  # how many of the last arguments are plain numbers
    exact: tuple[int, int] | None = None  # an argument, and the value there
    is_monotone: bool = False
    is_smooth: bool = True  # enough for an NLP solver, where it is defined
    is_partial: bool = False  # it may be undefined
    is_rough: Callable[..., bool] = lambda *numbers: False  # defined where it has no finite slope


def _abs(x: Any, c: Any) -> Any:
    return np.hypot(x, np.sqrt(c))


def _logmean(a: Any, b: Any) -> Any:
    excess = (a - b) / b
    return b * np.where(excess == 0, 1.0, excess / np.log1p(excess))


def _logmean_slope(r: Any) -> Any:
    s = np.log(r)
    return np.where(np.abs(s) < 1e-6, 0.5 - s / 6, (s + np.expm1(-s)) / (s * s))


# fmt: off
FUNCTIONS = {
    "group": Definition(lambda x: x, lambda f, x: (ONE,)),
    # an intermediate value, such as a mixture's heat capacity: a bracket that is never opened
    "value": Definition(lambda x: x, lambda f, x: (ONE,)),
    "exp": Definition(np.exp, lambda f, x: (f,), exact=(0, 1), is_monotone=True),
    "log": Definition(np.log, lambda f, x: (1 / x,), exact=(1, 0), is_monotone=True,
                      is_partial=True),
    "sin": Definition(np.sin, lambda f, x: (call("cos", x),), exact=(0, 0)),
    "cos": Definition(np.cos, lambda f, x: (-call("sin", x),), exact=(0, 1)),
    "tanh": Definition(np.tanh, lambda f, x: (1 - f**2,), exact=(0, 0), is_monotone=True),
    "atan": Definition(np.arctan, lambda f, x: (1 / (1 + x**2),), exact=(0, 0), is_monotone=True),
    "asin": Definition(np.arcsin, lambda f, x: (power(1 - x**2, -HALF),), exact=(0, 0),
                       is_monotone=True, is_partial=True, is_rough=lambda: True),
    "cbrt": Definition(np.cbrt, lambda f, x: (f**-2 / 3,), exact=(0, 0), is_monotone=True,
                       is_smooth=False, is_rough=lambda: True),
    # a power that is not an integer
    "pow": Definition(np.power, lambda f, x, n: (n * power(x, n - 1),), 2, 1, is_monotone=True,
                      is_partial=True, is_rough=lambda n: 0 < n < 1),
    # √(x² + c); (x + abs) / 2; and the slope of abs, all of [-1, 1] at a kink. c > 0 smooths them.
    "abs": Definition(_abs, lambda f, x, c: (call("sign", x, c),), 2, 1, is_smooth=False),
    "ramp": Definition(lambda x, c: (x + _abs(x, c)) / 2,
                       lambda f, x, c: ((1 + call("sign", x, c)) * HALF,), 2, 1, is_monotone=True,
                       is_smooth=False),
    "sign": Definition(lambda x, c: np.where(c > 0, x / _abs(x, c), np.sign(x)), None, 2, 1,
                       is_smooth=False, is_rough=lambda c: not c),
    "clip": Definition(lambda x, lo, hi: np.minimum(np.maximum(x, lo), hi),
                       lambda f, x, a, b: ((call("sign", x - a, 0) - call("sign", x - b, 0)) / 2,),
                       3, 2, is_monotone=True, is_smooth=False),
    # a where x is positive, b where it is negative. Each need be defined only where it is taken.
    "if": Definition(lambda x, a, b: np.where(x >= 0, a, np.where(x < 0, b, x)), None, 3,
                     is_smooth=False, is_partial=True, is_rough=lambda: True),
    # (a - b) / log(a / b), without the 0/0 at a = b; and the slope of logmean(r, 1)
    "logmean": Definition(_logmean, lambda f, a, b: (call("logmean_slope", a / b),
                          call("logmean_slope", b / a)), 2, is_smooth=False, is_partial=True),
    "logmean_slope": Definition(_logmean_slope, None, is_monotone=True, is_smooth=False),
}
# fmt: on


def call(op: str, *arguments: Any) -> Expr:
    """A function of expressions, worked out only where the result is exact."""
    args = tuple(constant(argument) for argument in arguments)
    if op == "group" or (op == "value" and len(args[0].terms) < 2):
        return args[0]
    if op == "pow":
        return power(*args)
    x = args[0].value
    if x is not None:
        if (known := FUNCTIONS[op].exact) is not None and x == known[0]:
            return constant(known[1])
        if op == "clip":
            lo, hi = (fmpq(limit.value) for limit in args[1:])
            return constant(min(max(x, lo), hi))
        if op in ("abs", "ramp") and not args[1]:
            return constant(abs(x) if op == "abs" else max(x, fmpq(0)))
        if op == "if" and x != 0:  # on the switch itself, a proof must cover both branches
            return args[1] if x > 0 else args[2]
    if op in ("if", "logmean") and args[-1] == args[-2]:
        return args[-1]
    return symbol(Call(op, args))


def power(base: Expr, exponent: Any) -> Expr:
    exponent = constant(exponent)
    n, x = exponent.value, base.value
    if n is None:
        return call("exp", exponent * call("log", base))
    if n.q == 1:
        return base ** int(n.p)
    if x == 1 or (x == 0 and n > 0):
        return base
    if n == HALF and x is not None and x > 0:
        root = fmpq(x.p.isqrt(), x.q.isqrt())
        if root * root == x:
            return constant(root)
    return symbol(Call("pow", (base, exponent)))


def slopes(atom: Call) -> tuple[Expr, ...]:
    """The derivative in each argument that is not a plain number."""
    if (rule := FUNCTIONS[atom.op].slopes) is None:
        raise NotDifferentiable(atom.op)
    return rule(symbol(atom), *atom.args)


def is_rough(atom: Call) -> bool:
    known = FUNCTIONS[atom.op]
    return known.is_rough(*(arg.value for arg in atom.args[known.arity - known.numbers :]))


class NotDifferentiable(ArithmeticError):
    """The function jumps, or its slope is not among the supported functions."""


def substitute(expr: Expr, values: Mapping[str, Expr]) -> Expr:
    """Put expressions in place of symbols, at any depth and all at once."""
    keys = values.keys()
    if keys.isdisjoint(expr.symbols):
        return expr
    return _rewrite(expr, lambda names: not keys.isdisjoint(names), values.get, {})


def replace_call(expr: Expr, atom: Call, new: Expr) -> Expr:
    """Put an expression in place of one call, at any depth."""
    return _rewrite(expr, lambda names: atom.symbols <= names, {str(atom): new}.get, {})


def _rewrite(
    expr: Expr,
    affected: Callable[[frozenset[str]], bool],
    lookup: Callable[[str], Expr | None],
    done: dict[str, Expr],
) -> Expr:
    if not affected(expr.symbols):
        return expr
    new = {}
    for atom in expr.atoms:
        found = lookup(atom)
        if found is None and isinstance(atom, Call) and affected(atom.symbols):
            if atom not in done:
                done[atom] = call(
                    atom.op, *(_rewrite(a, affected, lookup, done) for a in atom.args)
                )
            found = done[atom]
        if found is not None:
            new[atom] = found
    return replace_atoms(expr, new)


def derivative(expr: Expr, name: str) -> Expr:
    if len(expr.terms) <= 2 and expr.terms.keys() <= {(), ((name, 1),)}:  # as most limits are
        return constant(expr.terms.get(((name, 1),), 0))
    parts = []
    for atom in expr.atoms:
        if name not in symbols_of(atom):
            continue
        inner = ONE
        if isinstance(atom, Call):
            pairs = zip(slopes(atom), atom.args, strict=False)
            inner = total(slope * derivative(arg, name) for slope, arg in pairs)
        base = atom.args[0] if isinstance(atom, Call) and atom.op == "group" else None
        for n, part in expr.by_power(atom).items():
            if n:
                lowered = base if base is not None and n == 2 else symbol(atom) ** (n - 1)
                parts.append(part * (lowered * inner * n))
    return total(parts)


def lie_derivative(expr: Expr, rates: Mapping[str, Expr]) -> Expr:
    """The time derivative, given the rates of the symbols that move."""
    return total(derivative(expr, name) * rates[name] for name in expr.symbols if name in rates)
