"""Pyomo expressions without units of measure: the block counts in the model's own numbers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core import expr as pyomo_expr
from pyomo.core.base.units_container import _PyomoUnit

from ..algebra.expression import Call, Expr, nearest


def unitless(node: Any) -> Any:
    """Leaf by leaf, since a rule may well subtract a bare number from a temperature."""
    if node.__class__ in native_types or isinstance(node, float | int):
        return node
    if isinstance(node, _PyomoUnit):
        return 1
    if node.is_expression_type():
        if node.is_named_expression_type():
            return unitless(node.expr)
        return node.create_node_with_local_data(tuple(map(unitless, node.args)))
    units = node.get_units() if hasattr(node, "get_units") else None
    return node if units is None else node / units


def to_pyomo(expr: Expr, variables: Mapping[str, Any]) -> Any:
    """For a lump, which calls smooth functions only."""

    def atom_of(atom: str) -> Any:
        if not isinstance(atom, Call):
            return variables[atom]
        first, *rest = (to_pyomo(arg, variables) for arg in atom.args)
        if atom.op == "group":
            return first
        return first ** rest[0] if atom.op == "pow" else getattr(pyomo_expr, atom.op)(first)

    result: Any = 0
    for monomial, coefficient in sorted(expr.terms.items()):
        term: Any = nearest(coefficient)
        for atom, n in monomial:
            term = term * atom_of(atom) ** n if n > 0 else term / atom_of(atom) ** -n
        result = result + term
    return result
