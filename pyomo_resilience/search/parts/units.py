"""A problem's units, and which of them each one reads."""

from __future__ import annotations

from collections.abc import Iterable, Set
from itertools import chain

import networkx as nx

from pyomo_resilience.model.division import Division, Outline, can_be_divided
from pyomo_resilience.model.problem import Problem
from pyomo_resilience.model.symbols import is_sensor_error
from pyomo_resilience.numerics.algebra.expression import nearest

Window = frozenset[str]  # the units that a part follows

_FEWEST_UNITS, _FEWEST_STATES = 8, 24  # a smaller plant is quicker to prove whole
_MOST_STATES = 48  # of a window
_LARGE = 40  # states: the faces treat so many as they do any larger number
_NEAR = 4  # how many units upstream a failure is looked for


def is_worth_dividing(problem: Problem) -> bool:
    plant = problem.plant
    return (
        len(plant.rates) >= _FEWEST_STATES
        and len(set(plant.unit_of.values())) >= _FEWEST_UNITS
        and can_be_divided(problem)
    )


class Units:
    """A state that belongs to no unit, and that none reads, counts as a unit itself.

    Attributes:
        unit_of: By state.
        order: The units, each after its suppliers, but for recycles.
        failed: Those whose own equations a cause or a sensor's error enters.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.division = problem, Division(problem)
        self.unit_of = {x: u for x, u in problem.plant.unit_of.items() if x in problem.plant.rates}
        self._states: dict[str, list[str]] = {}
        self._outlines: dict[Window, Outline] = {}
        for x, unit in self.unit_of.items():
            self._states.setdefault(unit, []).append(x)
        followed = {x for unit in self._states for x in self.outline(Window([unit])).states}
        self._states |= {x: [x] for x in problem.plant.rates if x not in followed}
        changed = problem.causes.union(filter(is_sensor_error, (*problem.defined, *problem.free)))
        self.order = self._suppliers_first()
        self.failed = self._reading(changed)

    def outline(self, window: Window) -> Outline:
        if window not in self._outlines:
            states = (x for unit in window for x in self._states[unit])
            self._outlines[window] = self.division.outline(states)
        return self._outlines[window]

    def suppliers(self, window: Window) -> list[str]:
        return list(dict.fromkeys(self.unit_of[x] for x in self.outline(window).inlets))

    def widened(self, window: Iterable[str]) -> Window:
        return (window := Window(window)).union(self.suppliers(window))

    def is_small(self, window: Window) -> bool:
        """Whether it is still much less work than the whole plant."""
        most = min(_MOST_STATES, 0.6 * len(self.problem.plant.rates))
        return len(self.outline(window).states) <= most

    def first_windows(self, fired: Iterable[str]) -> dict[str, Window]:
        """Each unit alone, but for neighbours that the failure or these events' actions enter."""
        windows = {unit: Window([unit]) for unit in self.order}
        acted_on = {u for name in fired for u in self.division.events[name].actions}
        changed = self.failed | self._reading(acted_on)
        graph = nx.Graph(
            (u, s) for u in changed for s in self.suppliers(windows[u]) if s in changed
        )
        for group in nx.connected_components(graph):
            if self.is_small(window := self.widened(group)):
                windows |= dict.fromkeys(group, window)
        return windows

    def _reading(self, names: Set[str]) -> Window:
        return Window(
            u for u in self.order if not names.isdisjoint(self.outline(Window([u])).symbols)
        )

    def up_to_the_failure(self, window: Window) -> Window:
        """With the units that lead to it from a failed one, if one is near."""
        ways = {unit: Window([unit]) for unit in sorted(window)}
        for _ in range(_NEAR):
            for unit, way in list(ways.items()):
                for supplier in self.suppliers(Window([unit])):
                    ways.setdefault(supplier, way | {supplier})
        return window.union(*(way for unit, way in ways.items() if unit in self.failed))

    def around(self, window: Window) -> Window:
        """With its nearest neighbours on both sides, until they are proved as a large plant is."""
        window = self.up_to_the_failure(window)
        graph = nx.Graph((u, s) for u in self.order for s in (u, *self.suppliers(Window([u]))))
        for unit in chain.from_iterable(map(sorted, nx.bfs_layers(graph, sorted(window)))):
            if len(self.outline(window).states) >= _LARGE:
                break
            window |= {unit}
        return window

    def closed(self, window: Window) -> Problem:
        """With each inlet held in the middle of its start. No claim about the plant follows."""
        outline, start = self.outline(window), self.problem.start
        middles = {x: (nearest(sum(start[x]) / 2),) * 2 for x in outline.inlets}
        return self.division.part(outline, middles, self.problem.horizon)

    def _suppliers_first(self) -> list[str]:
        """A depth-first search from the last unit, so that a recycle is cut where it returns."""
        order, seen = [], set[str]()
        todo = [(unit, False) for unit in self._states]
        while todo:
            unit, is_ready = todo.pop()
            if is_ready:
                order.append(unit)
            elif unit not in seen:
                seen.add(unit)
                todo += [(unit, True), *((s, False) for s in self.suppliers(Window([unit])))]
        return order
