"""The model's physics: the equalities that hold at every time point, each read once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from pyomo.core import Block, Constraint
from pyomo.core.base.block import BlockData
from pyomo.core.expr import EqualityExpression

from ..errors import ModelError
from .probing import Probe
from .quantities import Quantity
from .trees import Leaves, Tree, TreeReader, without_times


@dataclass(eq=False)
class Equation:
    """tree = 0. `variants` holds its form at each time, if that changes."""

    name: str
    block: Any
    tree: Tree
    quantities: set[Quantity]
    at: dict[Any, Any] = field(default_factory=dict)  # time to the Pyomo equality
    variants: dict[Any, Tree] = field(default_factory=dict)
    is_stream: bool = False
    by_time: bool = True  # its constraint is indexed by time
    uses_time: Callable[[], bool | None] = lambda: None  # as a number; None if that is not known
    refusal: str | None = None  # why it cannot be used, should it be needed


@dataclass(frozen=True)
class Equality:
    """One Pyomo equality, and the name and time of the constraint that holds it."""

    name: str
    when: Any
    block: Any
    expr: Any
    is_stream: bool = False
    constraint: Any = None


def physical_blocks(model: Any) -> Iterator[Any]:
    """The active blocks, less the resilience blocks, which describe the plant and are not it."""
    todo = [model]
    while todo:
        block = todo.pop()
        yield block
        inner = block.component_data_objects(Block, active=True, descend_into=False)
        todo += [b for b in inner if not _describes_resilience(b)][::-1]


def resilience_blocks(model: Any) -> list[Any]:
    if not isinstance(model, BlockData):
        return []
    blocks = (model.model() or model).component_data_objects(Block, active=True)
    return list(filter(_describes_resilience, blocks))


def _describes_resilience(block: Any) -> bool:
    return getattr(type(block), "describes_resilience", False)


class EquationReader:
    def __init__(
        self, trees: TreeReader, times: list[Any], moving: Container[str], probe: Probe
    ) -> None:
        self.trees, self.times, self.moving, self.probe = trees, times, moving, probe
        self.left_out: dict[str, dict[str, None]] = defaultdict(dict)

    def constraints(
        self, blocks: Iterable[Any], marked: Container[int], stream_blocks: Container[int]
    ) -> Iterator[Equality]:
        for block in blocks:
            for component in block.component_objects(Constraint, active=True, descend_into=False):
                if _is_discretisation(component):
                    continue
                for data in component.values():
                    if not data.active:
                        continue
                    name, when, _ = self.trees.quantities.place(data)
                    if id(data) in marked:
                        self.left_out["marked as specifications"][name] = None
                    elif data.equality:
                        expr = data.expr
                        if not isinstance(expr, EqualityExpression):
                            expr = EqualityExpression((data.body, data.upper))
                        yield Equality(name, when, block, expr, id(block) in stream_blocks, data)
                    else:
                        self.left_out["inequalities"][name] = None

    def equations(self, equalities: Iterable[Equality]) -> list[Equation]:
        """Constraints indexed by time are matched by name, and any others by their form."""
        families: dict[Any, dict[Any, tuple[Equality, Tree, Leaves]]] = defaultdict(dict)
        for equality in equalities:
            tree, leaves = self.trees.read(equality.expr)
            times = {when for _, when in leaves} - {None}
            if equality.when is not None and times - {equality.when}:
                expr = without_times(equality.expr, equality.when, self.moving, self.trees)
                tree, leaves = self.trees.read(expr)
                times = {when for _, when in leaves} - {None} | {equality.when}
            if len(times) > 1:
                if "_cont_eq" not in equality.name:
                    self.left_out["constraints that link time points"][equality.name] = None
                continue
            when = times.pop() if times else None
            key = (equality.name,) if equality.when is not None or when is None else (None, tree)
            families[key][when] = equality, tree, leaves

        found = []
        for key, instances in families.items():
            if self._holds_throughout(instances, by_name=key[0] is not None):
                found.append(self._merged(instances))
            else:
                for when, (equality, *_) in instances.items():
                    if when != self.times[0] or len(self.times) == 1:
                        self.left_out["constraints that hold only at some times"][equality.name] = (
                            None
                        )
        return found

    def definition(self, quantity: Quantity, exprs: Mapping[Any, Any], name: str) -> Equation:
        """The equation that sets an invented quantity to an expression, given at each time."""
        instances = {}
        for when, expr in exprs.items():
            expr = self.trees.on_the_copy(expr)
            tree, leaves = self.trees.read(expr)
            if {t for _, t in leaves} - {None, when}:
                tree, leaves = self.trees.read(without_times(expr, when, self.moving, self.trees))
            if when is not None and {t for _, t in leaves} - {None, when}:
                raise ModelError(f"{name} uses another time point. Index every variable by t.")
            instances[when] = ("==", quantity.name, tree), {q for q, _ in leaves} | {quantity}
        tree = next(reversed(instances.values()))[0]
        used = set().union(*(quantities for _, quantities in instances.values()))
        forms = {when: form for when, (form, _) in instances.items()}
        variants = forms if any(form != tree for form in forms.values()) else {}
        equation = Equation(name, quantity.block, tree, used, variants=variants)
        equation.uses_time = lambda: (
            any(map(self.probe.holds_timed_expression, exprs.values())) or None
        )
        return equation

    def _holds_throughout(self, instances: dict[Any, Any], by_name: bool) -> bool:
        if None in instances:
            return True
        if len(self.times) == 1:
            leaves = instances[self.times[0]][2]
            return by_name or sum(not q.at[when].is_fixed() for q, when in leaves) > 1
        needed = self.times[1:-1] or self.times[1:]
        return all(when in instances for when in needed) and (by_name or len(instances) > 1)

    def _merged(self, instances: dict[Any, tuple[Equality, Tree, Leaves]]) -> Equation:
        reference = self.times[:2][-1] if None not in instances else None
        equality, tree, leaves = instances[reference]
        quantities = {quantity for quantity, _ in leaves}
        equation = Equation(equality.name, equality.block, tree, quantities)
        equation.is_stream, equation.by_time = equality.is_stream, equality.when is not None
        if equality.constraint is not None:
            equation.uses_time = partial(self.probe.in_constraint, equality.constraint)
        for when, (other, other_tree, other_leaves) in instances.items():
            if other_tree != tree:
                others = {quantity for quantity, _ in other_leaves}
                if when == self.times[0] and _is_initial_condition(others, quantities):
                    continue
                equation.quantities = equation.quantities | others
            equation.at[when] = other.expr
        if any(instances[when][1] != tree for when in equation.at):
            equation.variants = {when: instances[when][1] for when in equation.at}
        return equation


def _is_initial_condition(first: set[Quantity], later: set[Quantity]) -> bool:
    """Whether a rule that gives a balance at later times pins a state at the first."""
    return any(q.state for q in later) and not any(q.state for q in first)


def _is_discretisation(constraint: Any) -> bool:
    derivative, found, _ = constraint.local_name.rpartition("_disc_eq")
    return bool(found) and constraint.parent_block().component(derivative) is not None
