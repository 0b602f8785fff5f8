"""A bottom-up walk over a Pyomo expression, and the rewriting and evaluation built on it."""

from collections.abc import Callable
from typing import Any

from pyomo.common.numeric_types import native_types

_LEAF, _NAMED, _OPERATION = "leaf", "named", "operation"
_kinds: dict[type, str] = {}  # of the classes of node that have been met


def fold(
    node: Any,
    leaf: Callable[[Any], Any],
    combine: Callable[[Any, list[Any]], Any],
    named: Callable[[Any], Any] | None = None,
) -> Any:
    """Apply `leaf` to each leaf, and `combine` to each node and the results of its arguments.

    A named Expression is replaced by its body, unless `named` is given to handle it. A node that
    the expression uses several times is visited once.
    """
    return _fold(node, leaf, combine, named, {})


def _fold(node: Any, leaf: Any, combine: Any, named: Any, done: dict[int, tuple[Any, Any]]) -> Any:
    if (kind := _kinds.get(node.__class__)) is None:
        kind = _kinds[node.__class__] = _kind_of(node)
    if kind is _LEAF:
        return leaf(node)
    if kind is _NAMED:
        return _fold(node.expr, leaf, combine, None, done) if named is None else named(node)
    if (known := done.get(key := id(node))) is None:  # the node is kept, so its id is not reused
        args = []
        for arg in node.args:  # this is the reader's innermost loop, and most arguments are leaves
            is_leaf = _kinds.get(arg.__class__) is _LEAF
            args.append(leaf(arg) if is_leaf else _fold(arg, leaf, combine, named, done))
        known = done[key] = combine(node, args), node
    return known[0]


def _kind_of(node: Any) -> str:
    if node.__class__ in native_types or not getattr(node, "is_expression_type", bool)():
        return _LEAF
    return _NAMED if node.is_named_expression_type() else _OPERATION


def rebuilt(node: Any, args: list[Any]) -> Any:
    return node.create_node_with_local_data(tuple(args))


def applied(node: Any, args: list[Any]) -> Any:
    """Apply the node's operation to numbers, through the hook that Pyomo's evaluator uses."""
    return node._apply_operation(args)


def with_leaves(node: Any, leaf: Callable[[Any], Any]) -> Any:
    """Return the expression with each leaf replaced by the result of `leaf`."""
    return fold(node, leaf, rebuilt)


def is_model_data(leaf: Any) -> bool:
    """Whether a leaf is a variable or a mutable parameter, and not a number or a unit."""
    if leaf.__class__ in native_types or not hasattr(leaf, "is_component_type"):
        return False
    if leaf.is_variable_type():
        return True
    return leaf.is_component_type() and not leaf.is_constant() and leaf.parent_block() is not None


def data_in(node: Any) -> list[Any]:
    """The variables and mutable parameters of an expression, each once."""
    found: dict[int, Any] = {}
    fold(node, lambda leaf: is_model_data(leaf) and found.setdefault(id(leaf), leaf), _nothing)
    return list(found.values())


def _nothing(node: Any, args: list[Any]) -> None:
    return None
