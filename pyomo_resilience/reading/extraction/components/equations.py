"""Merges the rows of each equality constraint, one for each time point, into one equation.

Inequalities, and equalities that link time points or hold only at some, are kept apart.
"""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from pyomo.core import Block, Constraint
from pyomo.core.base.block import BlockData
from pyomo.core.expr import EqualityExpression

from pyomo_resilience.errors import ModelError
from pyomo_resilience.reading.annotation.components import split_index, time_position, with_time
from pyomo_resilience.reading.extraction.time_dependence.dead_times import dead_time_in
from pyomo_resilience.reading.extraction.time_dependence.first_point import FirstPointForms
from pyomo_resilience.reading.extraction.time_dependence.probing import Probe, TimeUse
from pyomo_resilience.reading.extraction.time_dependence.time_grid import TimeGrid
from pyomo_resilience.reading.extraction.time_dependence.time_points import (
    REMEDY,
    Row,
    linking_error,
    row_at,
    trees_by_time,
)
from pyomo_resilience.wording import listing

from . import extensive_splits, piecewise
from .discretisation import is_discretisation
from .expression_trees import Leaves, Tree, TreeReader, stepped
from .quantities import Quantity

_AT_SOME_TIMES = "constraints that hold only at some times"
_LINKING = "constraints that link time points"


@dataclass(eq=False, slots=True)
class Equation:
    """An equality that holds at every time, with residual `tree`.

    `variants` holds its tree at each time if those differ. `time_use` probes its rule on demand.
    """

    name: str
    block: Any
    tree: Tree
    quantities: set[Quantity]
    at: dict[Any, Any] = field(default_factory=dict)  # the Pyomo equality at each time
    variants: dict[Any, Tree] = field(default_factory=dict)
    is_stream: bool = False
    by_time: bool = True  # whether its constraint is indexed by time
    time_use: Callable[[], TimeUse] = lambda: TimeUse.INDEX
    # The Piecewise blocks that it stands for, if any.
    tables: list[Any] = field(default_factory=list)
    refusal: str | None = None  # the error to raise if the equation turns out to be needed
    # Fixed values at other times, such as c[0], read as numbers.
    anchors: Leaves = field(default_factory=set)
    constraint: Any = None  # its row at an interior time
    is_in_time: bool = False  # whether `tree` is its rule's formula in the clock
    # For an error: why it has no such formula.
    about_time: str = " assess follows time itself, but analyze needs a range for what varies."

    @property
    def is_timeless(self) -> bool:
        """Whether none of its quantities has a time index.

        The constraint itself may have one, as where IDAES equates an exchanger's two lengths.
        """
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
    """One row, lower ≤ body ≤ upper, of an inequality constraint."""

    name: str
    when: Any
    row: Any


@dataclass(eq=False)
class TimeSpecific:
    """Equalities of one constraint that link time points, or hold only at some."""

    name: str
    quantities: set[Quantity] = field(default_factory=set)
    times: set[Any] = field(default_factory=set)
    # Those at a row's latest time, or with no time index.
    latest: set[Quantity] = field(default_factory=set)
    stepped: set[Quantity] = field(default_factory=set)  # those that one row has at several times
    rows: dict[Any, Leaves] = field(default_factory=dict)  # by time, if it is indexed by time


Family = dict[Any, tuple[Equality, Row]]  # the rows of one equation, by time


def physical_blocks(model: Any) -> Iterator[Any]:
    """Yield the active blocks that describe the plant.

    This leaves out ResilienceBlocks, and Piecewise blocks, whose insides only serve a solver.
    """
    todo = [model]
    while todo:
        block = todo.pop()
        yield block
        inner = block.component_data_objects(Block, active=True, descend_into=False)
        todo += [b for b in inner if not (describes_resilience(b) or piecewise.is_table(b))][::-1]


def resilience_blocks(model: Any) -> list[Any]:
    if not isinstance(model, BlockData):
        return []
    blocks = (model.model() or model).component_data_objects(Block, active=True)
    return list(filter(describes_resilience, blocks))


def describes_resilience(block: Any) -> bool:
    return getattr(type(block), "describes_resilience", False)


class EquationReader:
    """Reads constraints into `Equation`s, and records in `left_out` what it sets aside, by reason.

    `moving` names the inputs, disturbances and design variables. `to_working_copy` maps an
    expression that a rule returns to the working copy.
    """

    def __init__(
        self,
        trees: TreeReader,
        time_grid: TimeGrid,
        moving: Container[str],
        probe: Probe,
        to_working_copy: Callable[[Any], Any],
    ) -> None:
        self.trees, self.moving, self.probe = trees, moving, probe
        self._time_grid, self.times, self.to_working_copy = (
            time_grid,
            time_grid.times,
            to_working_copy,
        )
        self.first_point_forms = FirstPointForms(
            probe, trees.quantities, moving, to_working_copy, time_grid.times[-1]
        )
        self.left_out: dict[str, dict[str, None]] = defaultdict(dict)
        self.inequalities: list[Inequality] = []
        self._time_specific: dict[Any, TimeSpecific] = {}
        self.initial: list[
            TimeSpecific
        ] = []  # equalities that tie a scalar to the first time point
        # By name, a constraint and its index at the last time.
        self._sources: dict[str, tuple[Any, Any]] = {}
        self._summing: set[str] = set()  # constraints whose rules may sum over earlier time points
        self.time_specific_rows: set[int] = set()  # ids of time-specific rows, for the audit
        self.unread: list[str] = []  # constraints that may exist only between the time points

    def constraints(
        self, blocks: Iterable[Any], marked: Container[int], stream_blocks: Container[int]
    ) -> Iterator[Equality]:
        """Yield the blocks' equalities, and store their inequalities.

        `marked` has the ids of the rows that are named as specifications, and `stream_blocks` those
        of the expanded arcs.
        """
        summed: set[int] = set()
        for block in blocks:
            for table in piecewise.tables_in(block):
                name, when, _ = self.trees.quantities.place(table)
                yield Equality(name, when, block, piecewise.as_equality(table), table=table)
            for component in block.component_objects(Constraint, active=True, descend_into=False):
                if is_discretisation(component):
                    continue
                for name, when, row in self._rows(component, marked):
                    if fractions := extensive_splits.fractions_behind(row, stream_blocks):
                        if id(fractions[0]) not in summed:
                            summed.add(id(fractions[0]))
                            extensive_splits.check_sum(fractions)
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
        if len(self.times) == 2 or not self._time_grid.is_discretised:
            self._represent_the_interior(component, rows, skipped)
        for index, row in rows.items():
            if index not in skipped:
                yield *quantities.place_of_index(component, index)[:2], row

    def _represent_the_interior(self, component: Any, rows: dict[Any, Any], skipped: set) -> None:
        """Make the last row represent the interior of a model with no interior time points.

        If the rule treats the last point specially, `rows` gets the rule's interior form instead.
        """
        quantities = self.trees.quantities
        position, in_space = time_position(component, quantities.time)
        if position is None or in_space or not self._time_grid.is_dynamic:
            return
        for rest in dict.fromkeys(split_index(i, position)[1] for i in component.index_set()):
            last = with_time(rest, position, self.times[-1])
            if last in skipped or (self._time_grid.is_discretised and last not in rows):
                continue
            probed = self.probe.component(component, last)
            name = quantities.place_of_index(component, last)[0]
            self._sources[name] = component, last
            if probed.use is TimeUse.END and len(self.times) == 2:
                between = Constraint(expr=probed.result)
                between.construct()
                if not len(between):
                    if (row := rows.pop(last, None)) is not None:
                        self.time_specific_rows.add(id(row))
                        self.left_out[_AT_SOME_TIMES][name] = None
                elif not self._time_grid.is_discretised:
                    between.set_value(self.to_working_copy(between.expr))
                    rows[last] = between
                    if any(when == self.times[0] for _, when in self.trees.read(between.expr)[1]):
                        self._summing.add(name)
            elif probed.use > TimeUse.UNKNOWN and last not in rows:
                self.unread.append(name)

    def equations(self, equalities: Iterable[Equality]) -> list[Equation]:
        """Group rows into equations: by name if indexed by time, and otherwise by their form."""
        families: dict[Any, Family] = defaultdict(dict)
        linking: dict[Any, list[Row]] = defaultdict(list)
        for equality in equalities:
            row = self._row(equality)
            times = row.times if equality.when is None else row.times | {equality.when}
            if len(times) > 1:
                if "_cont_eq" not in equality.name:
                    self._leave_out(_LINKING, equality, row.leaves)
                    linking[equality.name,].append(row)
                continue
            when = times.pop() if times else None
            by_name = equality.when is not None or when is None
            families[(equality.name,) if by_name else (None, row.tree)][when] = equality, row

        found = []
        for key, family in families.items():
            holds = self._holds_throughout(family, key[0] is not None)
            if holds and not self._links_too(family, linking.get(key, [])):
                found.append(self._merged(family))
                continue
            for when, (equality, row) in family.items():
                quantities = {quantity for quantity, _ in row.leaves}
                is_a_balance = len(row.leaves) > 1 and any(q.state for q in quantities)
                if holds or when != self.times[0] or not self._time_grid.is_dynamic or is_a_balance:
                    self._leave_out(_LINKING if holds else _AT_SOME_TIMES, equality, row.leaves)
                elif timeless := {quantity for quantity in quantities if None in quantity.at}:
                    self.initial.append(TimeSpecific(equality.name, quantities, latest=timeless))
        return found

    def _row(self, equality: Equality) -> Row:
        if equality.when is not None:
            return row_at(equality.expr, equality.when, self.moving, self.trees)
        tree, leaves = self.trees.read(equality.expr)
        return Row(tree, leaves, tree)

    def _links_too(self, family: Family, linking: list[Row]) -> bool:
        """Whether rows that seem to use one time point really belong to a rule that links several.

        The last row of `y[t] == x[t] - x[t.last()]` uses only the last time. In an undiscretised
        model, that row would otherwise represent all times.
        """
        written = [row.written for _, row in family.values()]
        if any(row.written in written for row in linking):
            return True
        # In a sum up to the middle point, only that point is free.
        if len(self.times) == 3 and linking:
            return any(row.anchors for _, row in family.values())
        first, last = self.times[0], self.times[-1]
        if len(self.times) != 2 or not self._time_grid.is_dynamic or last not in family:
            return False
        equality, row = family[last]
        if equality.name in self._summing or any(q.state for r in linking for q, _ in r.leaves):
            return True
        if first in family and family[first][1].written == row.written:
            return False
        if equality.when is None or equality.constraint is None:
            return False
        source = self._sources.get(equality.name)
        if source is None:  # it is in a block that is indexed by time
            source = equality.constraint.parent_component(), equality.constraint.index()
        return self.first_point_forms.uses_the_last_point(equality.expr, source)

    def _leave_out(self, kind: str, equality: Equality, leaves: Leaves) -> None:
        self.left_out[kind][equality.name] = None
        self.time_specific_rows |= {id(equality.constraint), id(equality.table)}
        times = {when for _, when in leaves} - {None}
        # The rows of a ConstraintList go together if they have the same variables.
        key = equality.name if equality.when is not None else frozenset(q for q, _ in leaves)
        found = self._time_specific.setdefault(key, TimeSpecific(equality.name))
        found.quantities |= {q for q, _ in leaves}
        found.times |= times
        found.latest |= {q for q, when in leaves if when is None or when == max(times)}
        found.stepped |= stepped(leaves, self.times[0])
        if equality.when is not None:
            found.rows[equality.when] = leaves

    @property
    def time_specific(self) -> list[TimeSpecific]:
        return list(self._time_specific.values())

    def about_time_specific(self, quantities: Iterable[Quantity]) -> str:
        """Return a sentence for an error that names the time-specific equalities on these.

        Raises if one has a dead time, which is then the whole cause of that error.
        """
        wanted = set(quantities)
        for each in (e for e in self.time_specific if e.quantities & wanted):
            if text := dead_time_in(each.name, each.rows, self.times):
                raise ModelError(text)
        names = dict.fromkeys(e.name for e in self.time_specific if e.quantities & wanted)
        names |= dict.fromkeys(e.name for e in self.initial if e.latest & wanted)
        if not names:
            return ""
        return (
            f" {listing(names)} was left out, since it links time points or holds only at some. "
            f"{REMEDY}"
        )

    def definition(self, quantity: Quantity, exprs: Mapping[Any, Any], name: str) -> Equation:
        """Return the equation `quantity == expression`, given the expression at each time."""
        rows = {}
        for when, expr in exprs.items():
            expr = self.to_working_copy(expr)
            own = self._only_time_of(expr) if when is None else when
            row = rows[when] = row_at(expr, own, self.moving, self.trees)
            if row.times - {own}:
                raise linking_error(name, row, own)
        first, last = self.times[0], self.times[-1]
        if len(self.times) == 2 and self._time_grid.is_dynamic and last in rows:
            is_alike = first in rows and rows[first].written == rows[last].written
            if not is_alike and self.first_point_forms.uses_the_last_point(exprs[last]):
                raise ModelError(f"{name} uses another time point, the last. {REMEDY}")
        forms = {when: ("==", quantity.name, tree) for when, tree in trees_by_time(rows).items()}
        tree = next(reversed(forms.values()))
        used = {quantity, *(q for row in rows.values() for q, _ in row.leaves)}
        variants: dict[Any, Tree] = {**forms} if any(f != tree for f in forms.values()) else {}
        equation = Equation(name, quantity.block, tree, used, variants=variants)
        equation.anchors = {anchor for row in rows.values() for anchor in row.anchors}
        equation.time_use = partial(self.probe.of_expressions_in, list(exprs.values())[-1])
        return equation

    def _only_time_of(self, expr: Any) -> Any:
        """Return the only time in a steady model's expression, which then applies to any time."""
        times = {when for _, when in self.trees.read(expr)[1]} - {None}
        return times.pop() if len(times) == 1 and not self._time_grid.is_dynamic else None

    def _holds_throughout(self, instances: dict[Any, Any], by_name: bool) -> bool:
        if None in instances or len(self.times) == 1:
            return True
        needed = self.times[1:-1] or self.times[1:]
        return all(when in instances for when in needed) and (by_name or len(instances) > 1)

    def _time_use(self, equality: Equality) -> TimeUse:
        row, in_expressions = equality.constraint, self.probe.of_expressions_in(equality.expr)
        if equality.table is not None:
            return self._time_use_of_table(equality.table)
        if row is None or row.parent_block() is None:  # an arc, or a row rebuilt from its rule
            return in_expressions
        if equality.when is None:
            return max(in_expressions, TimeUse.UNKNOWN)
        own = self.probe.of_own_rule(row)
        if own is TimeUse.END:  # the rows themselves show what the rule does at the end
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

    def _merged(self, family: Family) -> Equation:
        reference = self.times[:2][-1] if None not in family else None
        equality, row = family[reference]
        trees = trees_by_time({when: each for when, (_, each) in family.items()})
        tree, quantities = trees[reference], {quantity for quantity, _ in row.leaves}
        equation = Equation(equality.name, equality.block, tree, quantities)
        equation.is_stream, equation.by_time = equality.is_stream, equality.when is not None
        equation.tables = [e.table for e, _ in family.values() if e.table is not None]
        if reference is not None:
            equation.time_use = partial(self._time_use, equality)
            # A row that was rebuilt for the interior has no rule, but the model's last row has.
            component, last = self._sources.get(equality.name, ((), None))
            has_a_row = last in component
            equation.constraint = component[last] if has_a_row else equality.constraint
        for when, (other, other_row) in family.items():
            if trees[when] != tree:
                others = {quantity for quantity, _ in other_row.leaves}
                if when == self.times[0] and _is_initial_condition(others, quantities):
                    continue
                equation.quantities = equation.quantities | others
            equation.at[when] = other.expr
            equation.anchors |= other_row.anchors
        if any(trees[when] != tree for when in equation.at):
            equation.variants = {when: trees[when] for when in equation.at}
        return equation


def _is_initial_condition(first: set[Quantity], later: set[Quantity]) -> bool:
    """Whether the first row is an initial condition: it has no derivative, but later rows do."""
    return any(q.state for q in later) and not any(q.state for q in first)
