"""Finds the inequalities, bounds and unused equalities that could override the dynamics."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from functools import cached_property
from typing import Any

from pyomo.core import Block, Constraint, LogicalConstraint, SOSConstraint, Var
from pyomo.dae import DerivativeVar

from pyomo_resilience.model.network import Network
from pyomo_resilience.reading.annotation.cells import is_gradient
from pyomo_resilience.reading.annotation.expressions import data_in
from pyomo_resilience.reading.extraction import idaes
from pyomo_resilience.reading.extraction.assumptions import Assumption
from pyomo_resilience.reading.extraction.components.equations import (
    Equation,
    Inequality,
    TimeSpecific,
)
from pyomo_resilience.reading.extraction.components.expression_trees import Leaves, Tree, stepped
from pyomo_resilience.reading.extraction.components.quantities import Quantity, bounds_of
from pyomo_resilience.reading.extraction.reduction.index_reduction import Reduction
from pyomo_resilience.reading.extraction.structure.feedthrough import Feedthrough
from pyomo_resilience.reading.extraction.structure.fixed_variables import classify_quantities
from pyomo_resilience.reading.extraction.structure.selection import (
    Selection,
    refuse_second_derivatives,
)
from pyomo_resilience.reading.extraction.system import System
from pyomo_resilience.reading.extraction.time_dependence.probing import TimeUse
from pyomo_resilience.wording import listing

from .forward_flows import ForwardFlows
from .implications import Implications
from .known_ranges import KnownRanges
from .user_bounds import UserBounds

_RANGE = "Narrow the range or the law to what that allows"
_RATE = "Model the actuator as a lag with its own state"
_LAW = "Make what drives it the input, or give the law with controller="
_BETWEEN = "Discretise the model, so that what it is between the time points can be read"


class Restrictions:
    """Proves each restriction harmless, or yields an assumption for it.

    Once `assumptions` is exhausted, `bounds.capacities` holds what is left for a tube to prove.
    """

    def __init__(
        self,
        system: System,
        selection: Selection,
        reduction: Reduction,
        network: Network,
        ranges: KnownRanges,
        banded: Collection[str],
    ) -> None:
        self._system, self._implicit = system, reduction.implicit
        self.relied_on: list[Any] = []  # the inequalities and bounds that were shown to be met
        self._families: dict[Any, list[tuple[Inequality, Tree, Leaves]]] = defaultdict(list)
        restricted = set()
        for inequality in [*system.reader.inequalities, *self._in_disjuncts()]:
            tree, leaves = system.reader.trees.read(inequality.row.expr)
            restricted |= {quantity for quantity, _ in leaves}
            key = (inequality.name,) if inequality.when is not None else (None, tree)
            self._families[key].append((inequality, tree, leaves))
        self._unread = list(self._unread_components())
        restricted = restricted.union(*(touched for _, touched in self._unread))
        self._rates = list(self._bounded_rates())
        restricted |= {q.state for q in restricted if q.state} | {of for _, of in self._rates}
        # Keep every state's balance, even an unused one, since the state may have bounds.
        restricted |= {q for q in system.quantities.values() if q.state in system.states}
        classify_quantities(system)
        self._flows = ForwardFlows(system, selection, reduction)
        self._feedthrough = Feedthrough(system, selection, restricted | self._flows.supplies)
        refuse_second_derivatives(system, restricted, self._bears_on_the_plant)
        self._implied = Implications(system, self._feedthrough, reduction, network, ranges)
        self.bounds = UserBounds(
            system, self._feedthrough, self._implied, reduction, network, banded
        )

    @property
    def laws_relied_on(self) -> set[str]:
        """The inputs without whose laws some restriction would not have been proved harmless."""
        return self._implied.laws_relied_on

    def _bears_on_the_plant(self, quantity: Quantity) -> bool:
        return quantity in self._feedthrough.selected or bool(self._feedthrough.drivers({quantity}))

    def assumptions(self) -> Iterator[Assumption]:
        yield from self._of_inequalities()
        yield from self._of_bounds()
        for flow in self._flows.bounds(self._implied):
            yield from self.bounds.of_flow(flow)
        if self._implied.unit_of:
            yield from self._of_rates()
            yield from self._of_spare_equalities()
        yield from self._of_unread_components()

    def _assumed(self, subject: str, drivers: list[str], remedy: str) -> Assumption:
        text = (
            f"{listing(drivers)} is assumed to follow its law at once, although {subject} may "
            f"hold it back. {remedy}, or name it in annotate(specifications=[...]) if it is only "
            "a target."
        )
        return Assumption(text, units=[self._implied.unit_of[name] for name in drivers])

    def _moves(self, quantity: Quantity) -> bool:
        return quantity.name not in self._system.values.numbers

    def _of_inequalities(self) -> Iterator[Assumption]:
        system, feedthrough = self._system, self._feedthrough
        for members in self._families.values():
            last, _, _ = members[-1]
            quantities = {q for _, _, leaves in members for q, _ in leaves}
            times = [{t for q, t in leaves if self._moves(q)} - {None} for *_, leaves in members]
            everywhen, is_linking = set().union(*times), any(len(each) > 1 for each in times)
            if self._is_about_the_ends(last, everywhen):
                continue
            if is_linking:
                steps = set().union(*(stepped(leaves, system.times[0]) for *_, leaves in members))
                quantities |= {feedthrough.rate_of[q] for q in steps & feedthrough.rate_of.keys()}
            drivers = feedthrough.drivers(quantities)
            if not drivers and (
                idaes.has_a_library_rule(last.row.parent_component())
                or not self.bounds.may_be_a_capacity(last.row, quantities, is_linking)
            ):
                continue
            if self._has_a_slack(members, is_linking and len(members) == 1):
                continue
            forms = {tree: inequality.row for inequality, tree, _ in members}
            varies = not system.time_grid.is_discretised and self._time_use(last) > TimeUse.UNKNOWN
            if not drivers:
                rows = [] if is_linking or varies else list(forms.values())
                yield from self.bounds.of_rows(last.name, rows, quantities)
                continue
            self.relied_on += [inequality.row.expr for inequality, _, _ in members]
            if is_linking:
                yield self._assumed(last.name, drivers, _RATE)
            elif all(self._implied.of_inequality(row, drivers) for row in forms.values()):
                if varies:
                    yield self._assumed(last.name, drivers, _BETWEEN)
            elif self.bounds.is_for_tubes(drivers) and not varies:
                yield from self.bounds.of_rows(last.name, list(forms.values()), quantities)
            else:
                yield self._assumed(last.name, drivers, _RANGE)

    def _time_use(self, inequality: Inequality) -> TimeUse:
        probe, row = self._system.probe, inequality.row
        own = TimeUse.INDEX if row.parent_block() is None else probe.of_data(row)
        return max(own, probe.of_expressions_in(row.expr))

    def _is_about_the_ends(self, inequality: Inequality, times: set[Any]) -> bool:
        """Whether an inequality applies only at the first or the last time point."""
        first, *between, last = self._system.times * (2 if len(self._system.times) == 1 else 1)
        if not self._system.time_grid.is_dynamic or not times:
            return False
        if between:
            return times <= {first, last}
        return times == {first} or (inequality.when is None and times == {last})

    def _has_a_slack(
        self, members: list[tuple[Inequality, Tree, Leaves]], is_a_total: bool
    ) -> bool:
        """Whether a free slack variable can always satisfy it, as s does in -s ≤ u ≤ s.

        A slack with no time index is an equipment size, and counts only if it bounds a total.
        """
        candidates = set.intersection(*({q for q, _ in leaves} for *_, leaves in members))
        return any(
            (len(q.at) > 1 or is_a_total) and q.state is None and self._relaxes_without_bound(q)
            for q in (candidates & self._system.unknown) - self._feedthrough.in_equalities
        )

    def _relaxes_without_bound(self, quantity: Quantity) -> bool:
        """Whether a variable is unbounded in a direction that relaxes every inequality on it."""
        ways = {1, -1} - {
            s for s, end in zip((-1, 1), quantity.narrowest_bounds, strict=True) if end is not None
        }
        for members in self._families.values():
            inequality, _, leaves = members[-1]
            if any(q is quantity for q, _ in leaves):
                ways &= self._implied.relaxing_directions(inequality.row, quantity)
        return bool(ways) and not any(data.fixed for data in quantity.at.values())

    def _of_bounds(self) -> Iterator[Assumption]:
        system, feedthrough = self._system, self._feedthrough
        for quantity in list(system.quantities.values()):
            if not (feedthrough.is_determined(quantity) or quantity in system.inputs):
                continue
            if not quantity.at or not quantity.is_variable or id(quantity.sample) in system.marked:
                continue
            ends, subject = self.bounds.bounds_that_count(quantity), f"a bound on {quantity.name}"
            is_bounded, is_open = ends != (None, None), not system.time_grid.is_discretised
            if not (is_bounded or is_open):
                continue
            varies = is_open and system.probe.of_bounds(quantity.sample) > TimeUse.UNKNOWN
            drivers = [] if quantity.name in self._implicit else feedthrough.drivers({quantity})
            if not drivers:
                if is_bounded or varies:
                    yield from self.bounds.of_variable(quantity, ends, varies)
                continue
            self.relied_on += [end for d in quantity.at.values() for end in (d.lower, d.upper)]
            if not is_bounded or self._implied.of_bounds(quantity, ends, drivers):
                if varies:
                    yield self._assumed(subject, drivers, _BETWEEN)
            elif self.bounds.is_for_tubes(drivers) and not varies:
                yield from self.bounds.of_variable(quantity, ends, varies)
            else:
                yield self._assumed(subject, drivers, _RANGE)

    def _bounded_rates(self) -> Iterator[tuple[Any, Quantity]]:
        """Yield each bounded derivative, with the quantity that it differentiates.

        It scans the blocks, since an input's derivative is in no equation and so has no Quantity.
        """
        system = self._system
        for block in system.blocks:
            for component in block.component_objects((Var, DerivativeVar), descend_into=False):
                is_rate = isinstance(component, DerivativeVar) and not is_gradient(component)
                for index, data in component.items() if is_rate else ():
                    if bounds_of(data) != (None, None) and id(data) not in system.marked:
                        yield data, system.quantities.locate(component.get_state_var()[index])[0]

    def _of_rates(self) -> Iterator[Assumption]:
        feedthrough = self._feedthrough
        for data, of in self._rates:
            is_second = len(data.parent_component().get_continuousset_list()) > 1
            drivers = feedthrough.drivers({feedthrough.rate_of.get(of, of) if is_second else of})
            if drivers and not of.in_space:
                name = self._system.quantities.place(data)[0]
                yield self._assumed(f"a bound on {name}", drivers, _RATE)

    def _of_spare_equalities(self) -> Iterator[Assumption]:
        """Yield assumptions for unused equalities that tie an input to another variable.

        One that ties it only to numbers, or to itself at other times, merely shapes a schedule.
        """
        system, feedthrough = self._system, self._feedthrough
        for quantity, relation in feedthrough.definers.items():
            if quantity in feedthrough.selected or id(quantity.sample) in system.marked:
                continue
            is_stock = isinstance(relation, Equation) and idaes.adapter(relation.block).is_library
            drivers = [] if is_stock else feedthrough.drivers({quantity})
            if drivers and not feedthrough.can_follow(quantity, relation):
                yield self._assumed(relation.name, drivers, _LAW)
        for relation in feedthrough.spare:
            if isinstance(relation, TimeSpecific):
                is_a_tie = sum(map(self._moves, relation.quantities)) > 1
            else:
                others = feedthrough.sources(relation.quantities) - feedthrough.selected
                is_a_tie = (
                    bool(others & system.unknown) and not idaes.adapter(relation.block).is_internal
                )
            if is_a_tie and (drivers := feedthrough.drivers(relation.quantities)):
                yield self._assumed(relation.name, drivers, _LAW)

    @cached_property
    def _other_blocks(self) -> list[Any]:
        """The disjuncts, complementarities and similar blocks, whose constraints are not read."""
        return [
            other
            for block in self._system.blocks
            for kind in block.collect_ctypes(descend_into=False) - {Block}
            if issubclass(kind, Block)
            for other in block.component_data_objects(kind, active=True, descend_into=False)
        ]

    def _in_disjuncts(self) -> Iterator[Inequality]:
        for block in self._other_blocks:
            for row in _rows_in(block):
                if id(row) not in self._system.marked:
                    yield Inequality(*self._system.quantities.place(row)[:2], row)

    def _unread_components(self) -> Iterator[tuple[Any, set[Quantity]]]:
        system = self._system

        def touched(nodes: list[Any]) -> set[Quantity]:
            datas = (data for node in nodes for data in data_in(node))
            return {system.quantities.locate(d)[0] for d in datas if d.is_numeric_type()}

        for block in self._other_blocks:
            rows = (row for row in _rows_in(block) if row.equality and id(row) not in system.marked)
            # A Complementarity has no public accessor for its sides.
            sides = getattr(block, "_args", ())
            parts = (part for side in sides for part in (side if type(side) is tuple else [side]))
            yield block, touched([*(row.expr for row in rows), *parts])
        for block in system.blocks:
            kinds = SOSConstraint, LogicalConstraint
            for part in block.component_data_objects(kinds, active=True, descend_into=False):
                is_sos = part.ctype is SOSConstraint
                yield part, touched(list(part.get_variables()) if is_sos else [part.expr])

    def _of_unread_components(self) -> Iterator[Assumption]:
        system, feedthrough = self._system, self._feedthrough
        for component, touched in self._unread:
            found = {q for q in touched & feedthrough.selected if self._moves(q)}
            if found := found or feedthrough.sources(touched) & system.inputs.keys():
                text = (
                    f"{system.quantities.place(component)[0]} is not read, and is assumed not to "
                    "change the dynamics, although it constrains "
                    f"{listing(sorted(q.name for q in found))}. Deactivate it, or turn it into "
                    "plain constraints."
                )
                yield Assumption(text, list(found))


def _rows_in(block: Any) -> Iterator[Any]:
    chosen = getattr(block, "indicator_var", None)
    if chosen is None or not chosen.fixed or chosen.value:
        yield from block.component_data_objects(Constraint, active=True, descend_into=True)
