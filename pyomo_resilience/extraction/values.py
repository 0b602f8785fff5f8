"""What each quantity stands for, a number or a symbol, and so each equation as an expression."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

from pyomo.core import value

from ..algebra.expression import Expr, constant, exact, symbol
from ..annotation.components import spatial
from ..errors import ModelError
from ..proof.obligation import Range
from .convert import Converter, Unsupported
from .equations import Equation
from .quantities import Quantity
from .trees import Tree, TreeReader
from .variation import covered


@lru_cache(maxsize=20_000)
def _converted(tree: Tree, numbers: tuple[tuple[str, float | None], ...]) -> Expr:
    """Remembered, since after a small change most of a plant is read again as it was."""
    known = {name: constant(number) for name, number in numbers if number is not None}
    return Converter(lambda name: known[name] if name in known else symbol(name))(tree)


class Values:
    """Filled in by `System`. Fixed data that differ between time points become disturbances."""

    def __init__(self, trees: TreeReader, is_discretised: bool) -> None:
        self._trees, self._is_discretised = trees, is_discretised
        self.unknown: set[Quantity] = set()
        self.moving: set[str] = set()  # inputs, stated disturbances and design variables
        self.numbers: dict[str, list[Any]] = {}  # of fixed data, at each time
        self.disturbances: dict[str, Range] = {}
        self.design: dict[str, Range] = {}
        self.convert = Converter(self._leaf)

    def widen(self, name: str, numbers: list[float]) -> None:
        ends = [*map(exact, numbers), *self.disturbances.get(name, ())]
        self.disturbances[name] = min(ends), max(ends)

    def _leaf(self, name: str) -> Expr:
        number = self._number(name) if name in self.numbers else None
        return symbol(name) if number is None else constant(number)

    def _number(self, name: str) -> float | None:
        """The value of fixed data; None if it changes with time, and so is a disturbance."""
        numbers = self.numbers[name]
        if any(number is None or not abs(number) < float("inf") for number in numbers):
            raise ModelError(f"{name} is fixed but has no finite value. Give it one.")
        if min(numbers) == max(numbers):
            return numbers[0]
        self.widen(name, numbers)
        return None

    def amount(self, pyomo_expr: Any, where: str) -> Expr:
        """A number, or an expression in the design variables."""
        tree, leaves = self._trees.read(pyomo_expr)
        for quantity, when in leaves:
            if quantity.name not in self.design and quantity.name not in self.numbers:
                if quantity in self.unknown or not quantity.at[when].is_fixed():
                    raise ModelError(f"{where}: {quantity.name} is free. Fix it, or design it.")
                self.numbers[quantity.name] = [value(quantity.at[when], exception=False)]
        result = self.convert(tree)
        if result.symbols - self.design.keys():
            raise ModelError(f"{where}: the range changes with time. Give fixed ends.")
        return result if result.symbols or result.value is not None else constant(value(pyomo_expr))

    def expression(self, equation: Equation) -> Expr:
        """The residual, or an error that says why the equation cannot be used."""
        for quantity in sorted(equation.quantities, key=lambda q: q.name):
            if quantity.in_space:
                raise spatial(quantity.name)
            varies = quantity in self.unknown or quantity.name in self.moving
            if varies and quantity.at and quantity.is_variable and quantity.sample.is_integer():
                raise ModelError(
                    f"{quantity.name} is an integer variable in the dynamics ({equation.name}). "
                    "Fix it and analyse each case, or relax its domain."
                )
        if equation.refusal:
            raise ModelError(equation.refusal)
        try:
            names = sorted(q.name for q in equation.quantities if q.name in self.numbers)
            residual = _converted(equation.tree, tuple((n, self._number(n)) for n in names))
            forms = {when: self.convert(tree) for when, tree in equation.variants.items()}
        except Unsupported as error:
            raise ModelError(
                f"{equation.name} uses {error}, which is not supported. Write it with exp, log, "
                "powers, quotients, abs, tanh, trigonometric functions or Expr_if."
            ) from None
        except ZeroDivisionError:
            raise ModelError(f"{equation.name} divides by zero. Check its fixed values.") from None
        is_constant = all(form == residual for form in forms.values())
        if is_constant and self._is_discretised:
            return residual
        uses_time = equation.uses_time()
        if is_constant and uses_time:
            raise ModelError(
                f"{equation.name} uses time itself, and the model is not discretised, so what it "
                "does between the time points is not known. Put what varies in a Var or a mutable "
                "Param, and list it under disturbances."
            )
        if is_constant:
            return residual
        cover = covered(equation.name, forms.values()) if uses_time is False else None
        if cover is None:
            raise ModelError(
                f"{equation.name} differs between time points, so its range over time is not "
                "known. Put what varies in a Var or a mutable Param, and list it under "
                "disturbances."
            )
        self.disturbances |= cover[1]
        return cover[0]
