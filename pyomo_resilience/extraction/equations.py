"""The model's physics: the equalities that hold at every time point, each read once."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from pyomo.core import Block, Constraint
from pyomo.core.base.block import BlockData
from pyomo.core.expr import EqualityExpression

from ..annotation.components import split_index, time_position, with_time
from ..errors import ModelError
from ..wording import listing
from . import piecewise, splits
from .clock import Clock
from .discretisation import is_discretisation
from .probing import Probe, TimeUse
from .quantities import Quantity
from .trees import Leaves, Tree, TreeReader, stepped, without_times

_AT_SOME_TIMES = "constraints that hold only at some times"


@dataclass(eq=False, slots=True)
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
    time_use: Callable[[], TimeUse] = lambda: TimeUse.INDEX
    tables: list[Any] = field(default_factory=list)  # the Piecewise that it is, at each time
    refusal: str | None = None  # why it cannot be used, should it be needed

    @property
    def is_timeless(self) -> bool:
        """It may be indexed by time all the same, as IDAES equates an exchanger's two lengths."""
        return None in self.at or (bool(self.at) and all(None in q.at for q in self.quantities))


@dataclass(frozen=True, slots=True)
class Equality:
    """One Pyomo equality, and the name and time of the constraint that holds it."""

    name: str
    when: Any
    block: Any
    expr: Any
    is_stream: bool = False
    constraint: Any = None
    table: Any = None  # the Piecewise that it stands for


@dataclass(frozen=True)
class Inequality:
    """lower ≤ body ≤ upper, as one of the model's constraints has it."""

    name: str
    when: Any
    row: Any


@dataclass(eq=False)
class Occasional:
    """Equalities of one constraint that link time points, or hold only at some."""

    name: str
    quantities: set[Quantity] = field(default_factory=set)
    times: set[Any] = field(default_factory=set)
    latest: set[Quantity] = field(default_factory=set)  # at the last time in a row, or at none
    stepped: set[Quantity] = field(default_factory=set)  # at several times in a row


def physical_blocks(model: Any) -> Iterator[Any]:
    """The active blocks, less the resilience blocks, which describe the plant and are not it.

    Nor is a table among them, whose own variables and constraints only serve a solver.
    """
    todo = [model]
    while todo:
        block = todo.pop()
        yield block
        inner = block.component_data_objects(Block, active=True, descend_into=False)
        todo += [b for b in inner if not (_describes_resilience(b) or piecewise.is_table(b))][::-1]


def resilience_blocks(model: Any) -> list[Any]:
    if not isinstance(model, BlockData):
        return []
    blocks = (model.model() or model).component_data_objects(Block, active=True)
    return list(filter(_describes_resilience, blocks))


def _describes_resilience(block: Any) -> bool:
    return getattr(type(block), "describes_resilience", False)


class EquationReader:
    """`adopted` puts an expression that a rule has just made on the model that is being read."""

    def __init__(
        self,
        trees: TreeReader,
        clock: Clock,
        moving: Container[str],
        probe: Probe,
        adopted: Callable[[Any], Any],
    ) -> None:
        self.trees, self.moving, self.probe = trees, moving, probe
        self._clock, self.times, self.adopted = clock, clock.times, adopted
        self.left_out: dict[str, dict[str, None]] = defaultdict(dict)
        self.inequalities: list[Inequality] = []
        self._occasional: dict[Any, Occasional] = {}
        self.occasional_rows: set[int] = set()  # with initial and terminal conditions
        self.unread: list[str] = []  # constraints that may exist only between the time points

    def constraints(
        self, blocks: Iterable[Any], marked: Container[int], stream_blocks: Container[int]
    ) -> Iterator[Equality]:
        summed: set[int] = set()
        for block in blocks:
            for table in piecewise.tables_in(block):
                name, when, _ = self.trees.quantities.place(table)
                yield Equality(name, when, block, piecewise.as_equality(table), table=table)
            for component in block.component_objects(Constraint, active=True, descend_into=False):
                if is_discretisation(component):
                    continue
                for name, when, row in self._rows(component, marked):
                    if fractions := splits.fractions_behind(row, stream_blocks):
                        if id(fractions[0]) not in summed:
                            summed.add(id(fractions[0]))
                            splits.check_sum(fractions)
                            whole = EqualityExpression((sum(fractions), 1))
                            yield Equality(name, None, block, whole, is_stream=True)
                    elif row.equality:
                        expr = row.expr
                        if not isinstance(expr, EqualityExpression):
                            expr = EqualityExpression((row.body, row.upper))
                        yield Equality(name, when, block, expr, id(block) in stream_blocks, row)
                    else:
                        self.left_out["inequalities"][name] = None
                        self.inequalities.append(Inequality(name, when, row))

    def _rows(self, component: Any, marked: Container[int]) -> Iterator[tuple[str, Any, Any]]:
        quantities = self.trees.quantities
        rows = dict(component.items())
        skipped = {index for index, row in rows.items() if id(row) in marked or not row.active}
        for index in skipped:
            if rows[index].active:
                self.left_out["marked as specifications"][quantities.place(rows[index])[0]] = None
        if len(self.times) == 2 or not self._clock.is_discretised:
            self._ask_about_the_interior(component, rows, skipped)
        for index, row in rows.items():
            if index not in skipped:
                yield *quantities.place_of_index(component, index)[:2], row

    def _ask_about_the_interior(self, component: Any, rows: dict[Any, Any], skipped: set) -> None:
        """With no point in between, the last stands for it, unless the rule tells them apart."""
        quantities = self.trees.quantities
        position, in_space = time_position(component, quantities.time)
        if position is None or in_space or not self._clock.is_dynamic:
            return
        for rest in dict.fromkeys(split_index(i, position)[1] for i in component.index_set()):
            last = with_time(rest, position, self.times[-1])
            if last in skipped or (self._clock.is_discretised and last not in rows):
                continue
            probed = self.probe.component(component, last)
            name = quantities.place_of_index(component, last)[0]
            if probed.use is TimeUse.END and len(self.times) == 2:
                between = Constraint(expr=probed.result)
                between.construct()
                if not len(between):
                    if (row := rows.pop(last, None)) is not None:
                        self.occasional_rows.add(id(row))
                        self.left_out[_AT_SOME_TIMES][name] = None
                elif not self._clock.is_discretised:
                    between.set_value(self.adopted(between.expr))
                    rows[last] = between
            elif probed.use > TimeUse.UNKNOWN and last not in rows:
                self.unread.append(name)

    def equations(self, equalities: Iterable[Equality]) -> list[Equation]:
        """Constraints indexed by time are matched by name, and any others by their form."""
        families: dict[Any, dict[Any, tuple[Equality, Tree, Leaves]]] = defaultdict(dict)
        linking = set()
        for equality in equalities:
            tree, leaves = self.trees.read(equality.expr)
            times = {when for _, when in leaves} - {None}
            if equality.when is not None and times - {equality.when}:
                expr = without_times(equality.expr, equality.when, self.moving, self.trees)
                tree, leaves = self.trees.read(expr)
                times = {when for _, when in leaves} - {None} | {equality.when}
            if len(times) > 1:
                if "_cont_eq" not in equality.name:
                    self._leave_out("constraints that link time points", equality, leaves)
                    if len(self.times) == 2 and any(q.state for q, _ in leaves):
                        linking.add((equality.name,))
                continue
            when = times.pop() if times else None
            key = (equality.name,) if equality.when is not None or when is None else (None, tree)
            families[key][when if equality.when is None else equality.when] = equality, tree, leaves

        found = []
        for key, instances in families.items():
            if key not in linking and self._holds_throughout(instances, key[0] is not None):
                found.append(self._merged(instances))
            else:
                for when, (equality, _, leaves) in instances.items():
                    is_a_balance = len(leaves) > 1 and any(q.state for q, _ in leaves)
                    if when != self.times[0] or not self._clock.is_dynamic or is_a_balance:
                        self._leave_out(_AT_SOME_TIMES, equality, leaves)
        return found

    def _leave_out(self, kind: str, equality: Equality, leaves: Leaves) -> None:
        self.left_out[kind][equality.name] = None
        self.occasional_rows |= {id(equality.constraint), id(equality.table)}
        times = {when for _, when in leaves} - {None}
        # The rows of a ConstraintList go together if they have the same variables.
        key = equality.name if equality.when is not None else frozenset(q for q, _ in leaves)
        found = self._occasional.setdefault(key, Occasional(equality.name))
        found.quantities |= {q for q, _ in leaves}
        found.times |= times
        found.latest |= {q for q, when in leaves if when is None or when == max(times)}
        found.stepped |= stepped(leaves, self.times[0])

    @property
    def occasional(self) -> list[Occasional]:
        return list(self._occasional.values())

    def about_occasional(self, quantities: Iterable[Quantity]) -> str:
        """For an error: the equalities on these quantities that could not be used, if any."""
        wanted = set(quantities)
        names = dict.fromkeys(e.name for e in self.occasional if e.quantities & wanted)
        if not names:
            return ""
        return (
            f" {listing(names)} was left out, since it links time points or holds only at some. "
            "Delays are not supported: write one as a lag."
        )

    def definition(self, quantity: Quantity, exprs: Mapping[Any, Any], name: str) -> Equation:
        """The equation that sets an invented quantity to an expression, given at each time."""
        instances = {}
        for when, expr in exprs.items():
            expr = self.adopted(expr)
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
        equation.time_use = partial(self.probe.of_expressions_in, list(exprs.values())[-1])
        return equation

    def _holds_throughout(self, instances: dict[Any, Any], by_name: bool) -> bool:
        if None in instances or len(self.times) == 1:
            return True
        needed = self.times[1:-1] or self.times[1:]
        return all(when in instances for when in needed) and (by_name or len(instances) > 1)

    def _time_use(self, equality: Equality) -> TimeUse:
        row, in_expressions = equality.constraint, self.probe.of_expressions_in(equality.expr)
        if equality.table is not None:
            return self._time_use_of_table(equality.table)
        if row is None or row.parent_block() is None:  # an arc, or what a rule has just given
            return in_expressions
        if equality.when is None:
            return max(in_expressions, TimeUse.UNKNOWN)
        own = self.probe.of_own_rule(row)
        if own is TimeUse.END:  # its rows show what it does there
            own = TimeUse.INDEX
        return max(in_expressions, own, self.probe.of_blocks_around(row))

    def _time_use_of_table(self, table: Any) -> TimeUse:
        component = table.parent_component()
        position, rule = time_position(component, self.trees.quantities.time)[0], component._f_rule
        if position is None or not callable(rule):
            return self.probe.of_blocks_around(table)
        rest, holder = split_index(table.index(), position)[1], table.parent_block()

        def values(when: Any) -> Any:
            index = (*rest[:position], when, *rest[position:])
            return [rule(holder, *index, x) for x in piecewise.breakpoints(table)]

        return max(self.probe.rule(values).use, self.probe.of_blocks_around(table))

    def _merged(self, instances: dict[Any, tuple[Equality, Tree, Leaves]]) -> Equation:
        reference = self.times[:2][-1] if None not in instances else None
        equality, tree, leaves = instances[reference]
        quantities = {quantity for quantity, _ in leaves}
        equation = Equation(equality.name, equality.block, tree, quantities)
        equation.is_stream, equation.by_time = equality.is_stream, equality.when is not None
        equation.tables = [e.table for e, _, _ in instances.values() if e.table is not None]
        if reference is not None:
            equation.time_use = partial(self._time_use, equality)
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
