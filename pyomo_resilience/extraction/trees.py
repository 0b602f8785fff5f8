"""Pyomo expressions as nested tuples without time, which are cheap to compare across time.

A leaf is a quantity's name or a number. Any other node is (operator, *arguments).
"""

from __future__ import annotations

from collections.abc import Container
from functools import cache
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core import ComponentUID, expr, value
from pyomo.core.expr import numeric_expr

from .quantities import Quantities, Quantity

Tree = Any
Leaves = set[tuple[Quantity, Any]]

_OPERATORS = (
    (expr.SumExpression, "+"),
    (expr.ProductExpression, "*"),
    (expr.DivisionExpression, "/"),
    (expr.PowExpression, "**"),
    (expr.NegationExpression, "-"),
    (expr.EqualityExpression, "=="),
    (expr.InequalityExpression, "<"),
    (expr.RangedExpression, "<"),
    (expr.Expr_ifExpression, "if"),
    (numeric_expr.MaxExpression, "max"),
    (numeric_expr.MinExpression, "min"),
)


@cache
def _operator(cls: type) -> str | None:
    return next((name for base, name in _OPERATORS if issubclass(cls, base)), None)


def _function_name(node: Any) -> str:
    if not isinstance(node, expr.ExternalFunctionExpression):
        return str(node.getname())
    # IDAES's compiled cube root is known by name, since its library may well be missing
    function = node._fcn
    compiled = getattr(function, "_function", None)
    return "cbrt" if compiled == "cbrt" else f"the external function {function.name}"


class TreeReader:
    def __init__(self, quantities: Quantities, original: Any) -> None:
        self.quantities = quantities
        self._original = None if original is quantities.model else original
        self._named: dict[int, tuple[Tree, Leaves, Any]] = {}

    def read(self, node: Any) -> tuple[Tree, Leaves]:
        """The tree, and the quantities in it with their times."""
        leaves: Leaves = set()
        return self._read(node, leaves), leaves

    def on_the_copy(self, node: Any) -> Any:
        """A rule may reach past its `unit` argument, to the model that was copied."""
        if self._original is None or node.__class__ in native_types:
            return node
        if node.is_expression_type():
            if node.is_named_expression_type():
                return self.on_the_copy(node.expr)
            return node.create_node_with_local_data(tuple(map(self.on_the_copy, node.args)))
        if hasattr(node, "model") and node.model() is self._original:
            twin = ComponentUID(node).find_component_on(self.quantities.model)
            return node if twin is None else twin
        return node

    def _read(self, node: Any, leaves: Leaves) -> Tree:
        if node.__class__ in native_types:
            return node if not isinstance(node, str) else 0
        if (located := self.quantities.located.get(id(node))) is not None:
            leaves.add(located)
            return located[0].name
        if not node.is_expression_type():
            if node.is_constant() or not node.is_component_type():
                return value(node)
            if not node.is_variable_type() and node.parent_block() is None:
                return value(node)
            located = self.quantities.locate(node)
            leaves.add(located)
            return located[0].name
        if node.is_named_expression_type():
            if (known := self._named.get(id(node))) is None:
                known = self._named[id(node)] = (*self.read(node.expr), node)
            leaves |= known[1]
            return known[0]
        args = [self._read(arg, leaves) for arg in node.args]
        operator = _operator(node.__class__) or _function_name(node)
        if operator == "<":
            strict = node.strict if isinstance(node.strict, tuple) else (node.strict,)
            return operator, strict, *args
        if operator in ("*", "/") and args[1] == 1:  # what is left of a unit of measure
            return args[0]
        if operator == "cbrt":
            args = args[:1]
        return operator, *args


def renamed(tree: Tree, old: str, new: str) -> Tree:
    if isinstance(tree, tuple):
        return tree[0], *(renamed(arg, old, new) for arg in tree[1:])
    return new if tree == old else tree


def without_times(node: Any, keep: Any, moving: Container[str], reader: TreeReader) -> Any:
    """The expression with fixed data from times other than `keep` replaced by their values."""
    _, leaves = reader.read(node)
    others = {
        id(quantity.at[when]): value(quantity.at[when], exception=False)
        for quantity, when in leaves
        if when not in (None, keep) and quantity.name not in moving and quantity.at[when].is_fixed()
    }
    known = {key: number for key, number in others.items() if number is not None}
    return expr.replace_expressions(node, known) if known else node
