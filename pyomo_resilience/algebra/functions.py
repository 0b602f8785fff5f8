"""The functions that an expression may call, their slopes, substitution and differentiation."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from flint import fmpq

from .expression import (
    ONE,
    ZERO,
    Call,
    Expr,
    constant,
    replace_atoms,
    symbol,
    symbols_of,
    total,
)

HALF = fmpq(1, 2)

# How many arguments each function takes, and how many of the last ones are plain numbers.
SIGNATURES = {
    "group": (1, 0),
    "exp": (1, 0),
    "log": (1, 0),
    "pow": (2, 1),  # a power that is not an integer
    "cbrt": (1, 0),
    "sin": (1, 0),
    "cos": (1, 0),
    "tanh": (1, 0),
    "asin": (1, 0),
    "atan": (1, 0),
    "abs": (2, 1),  # sqrt(x² + c): the absolute value, smoothed when c > 0
    "ramp": (2, 1),  # (x + abs(x, c)) / 2: max(x, 0), smoothed when c > 0
    "clip": (3, 2),
    "if": (3, 0),  # the second argument where the first is positive, the third where negative
    "logmean": (2, 0),  # (a - b) / log(a / b), without the 0/0 at a = b
    "sign": (2, 1),  # the slope of abs(x, c); all of [-1, 1] at a kink
    "logmean_slope": (1, 0),  # the slope of logmean(r, 1)
}
_AT_ZERO = {"exp": ONE, "cos": ONE} | dict.fromkeys(("sin", "tanh", "asin", "atan", "cbrt"), ZERO)


def call(op: str, *arguments: Any) -> Expr:
    """A function of expressions, worked out only where the result is exact."""
    args = tuple(constant(argument) for argument in arguments)
    if op == "group":
        return args[0]
    if op == "pow":
        return power(*args)
    x = args[0].value
    if x is not None:
        if x == 0 and op in _AT_ZERO:
            return _AT_ZERO[op]
        if x == 1 and op == "log":
            return ZERO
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
    """The derivative in each argument that is not a plain number. Not defined for "if"."""
    x, itself = atom.args[0], symbol(atom)
    match atom.op:
        case "group":
            return (ONE,)
        case "exp":
            return (itself,)
        case "log":
            return (x**-1,)
        case "pow":
            return (atom.args[1] * power(x, atom.args[1] - 1),)
        case "cbrt":
            return (itself**-2 / 3,)
        case "sin":
            return (call("cos", x),)
        case "cos":
            return (-call("sin", x),)
        case "tanh":
            return (1 - itself**2,)
        case "asin":
            return (power(1 - x**2, -HALF),)
        case "atan":
            return ((1 + x**2) ** -1,)
        case "abs":
            return (call("sign", *atom.args),)
        case "ramp":
            return ((1 + call("sign", *atom.args)) * HALF,)
        case "clip":
            return ((call("sign", x - atom.args[1], 0) - call("sign", x - atom.args[2], 0)) * HALF,)
        case "logmean":
            return call("logmean_slope", x / atom.args[1]), call("logmean_slope", atom.args[1] / x)
    raise NotDifferentiable(atom.op)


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


def along(expr: Expr, rates: Mapping[str, Expr]) -> Expr:
    """The time derivative, given the rates of the symbols that move."""
    return total(derivative(expr, name) * rates[name] for name in expr.symbols if name in rates)
