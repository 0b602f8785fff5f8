"""A scenario as every method sees it: one graph for all of its modes.

Each action of a trip is a switch, an input that is 0 before the action and 1 after it. So a mode is
only a range for each input, and is given by what is known of each event: `OFF`, `UNKNOWN` or `ON`.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pyomo_resilience.check.tubes.switches import Equations, linear_part
from pyomo_resilience.model.problem import Problem
from pyomo_resilience.numerics.algebra.expression import Expr, bracket
from pyomo_resilience.numerics.algebra.factoring import factored
from pyomo_resilience.numerics.bounds.obligation import Range
from pyomo_resilience.numerics.intervals.arithmetic import Array

if TYPE_CHECKING:
    from pyomo_resilience.numerics.compiled.graph import Graph

OFF, UNKNOWN, ON = range(3)


def _box(ranges: Iterable[Range]) -> Array:
    return np.array([(bracket(lo)[0], bracket(hi)[1]) for lo, hi in ranges]).reshape(-1, 2).T


class Dynamics:
    """The graph's inputs are the states, the free symbols, the switches and the implicit variables.

    Boxes are (2, entries). `rates`, `limits`, `triggers`, `roots` and `watched` hold nodes. The
    graph is built when it is first read, so that a proof by faces alone loads no compiled code.
    """

    def __init__(self, problem: Problem, watch: Iterable[Expr] = ()) -> None:
        self.problem, self.horizon = problem, problem.horizon
        equations = self.equations = Equations(problem)
        self.states, self.events = equations.states, list(equations.events)
        self.delays = np.array([event.delay for event in equations.events.values()], float)
        self.has_actions = np.array([bool(e.actions) for e in equations.events.values()], bool)
        self.warns = np.array([event.warns for event in equations.events.values()], bool)
        self.switches = np.array(equations.switches, np.int64)  # the event of each
        self.start = _box(problem.start[x] for x in self.states)
        self.free = _box(equations.free.values())  # the last of them are the switches
        self.watch = [equations.closed(expr) for expr in watch]

    def watching(self, exprs: Sequence[Expr]) -> Dynamics:
        """The same, with a graph that also has these expressions in the states, after the rest."""
        other = copy(self)
        other.watch, other._factored = [*self.watch, *exprs], self._factored
        for name in ("graph", "_outputs", "roots"):
            vars(other).pop(name, None)
        return other

    @cached_property
    def can_be_awaited(self) -> Array:
        """For each event, whether it has one switch, which goes from 0 to 1 within a delay.

        A gate whose action is covered more widely needs the values between those too.
        """
        events, widened = self.equations.events.values(), self.problem.widened
        is_single = [len(e.actions) == 1 and frozenset(e.actions) not in widened for e in events]
        lasts = [0 < e.delay < np.inf and e.release is None for e in events]
        return self.warns & np.array(is_single, bool) & np.array(lasts, bool)

    @cached_property
    def _factored(self) -> tuple[list[Expr], dict[str, Expr], dict[str, Expr]]:
        equations = self.equations
        shown = [*equations.limits, *equations.triggers]
        return factored([*equations.rates.values()], equations.defined, equations.residuals, shown)

    def _graph(
        self, rates: list[Expr], defined: dict[str, Expr], residuals: dict[str, Expr]
    ) -> Graph:
        from pyomo_resilience.numerics.compiled.graph import build_graph

        equations = self.equations
        outputs = [*rates, *equations.limits, *equations.triggers]
        return build_graph([*self.states, *equations.free], outputs, defined, residuals, self.watch)

    @cached_property
    def graph(self) -> Graph:
        return self._graph(*self._factored)

    @cached_property
    def _outputs(self) -> list[Array]:
        sizes = len(self.states), len(self.equations.limits), len(self.events)
        return np.split(self.graph.outputs, np.cumsum(sizes))

    @property
    def rates(self) -> Array:
        return self._outputs[0]

    @property
    def limits(self) -> Array:
        return self._outputs[1]

    @property
    def triggers(self) -> Array:
        return self._outputs[2]

    @property
    def watched(self) -> Array:
        return self._outputs[3]

    @cached_property
    def roots(self) -> Array:
        return self.graph.roots[:, 2].copy()

    @cached_property
    def domain(self) -> Array:
        """A box that no trajectory leaves: it ends at zero for a state that cannot cross it."""
        from pyomo_resilience.numerics.compiled.matrices import LARGE

        from .signs import never_negative

        equations, n = self.equations, len(self.states)
        written = [*equations.rates.values()], equations.defined, equations.residuals
        # Factoring can hide the sign of a term.
        graph = self.graph if written == self._factored else self._graph(*written)
        box = np.outer((-LARGE, LARGE), np.ones(n))
        box[0, never_negative(graph, graph.outputs[:n], self.start[0] >= 0, self.free)] = 0.0
        return box

    @cached_property
    def guards(self) -> list[tuple[Array, Array]]:
        return [self._guard(trigger) for trigger in self.equations.triggers]

    def _guard(self, trigger: Expr) -> tuple[Array, Array]:
        """Boxes of the states that hold wherever the trigger may be ≤ 0, and may be ≥ 0."""
        from pyomo_resilience.numerics.compiled.graph import build_graph

        before, after = self.domain.copy(), self.domain.copy()
        weights, rest = linear_part(trigger, self.problem.plant.rates)
        if len(weights) == 1 and rest.symbols <= self.equations.free.keys():
            ((state, weight),) = weights.items()
            graph = build_graph(list(self.equations.free), [rest * (-1 / weight)])
            ends, at = graph.ranges(self.free.T)[graph.outputs[0]], self.states.index(state)
            if ends[0] <= ends[1]:
                side = int(weight > 0)
                before[side, at], after[1 - side, at] = ends[side], ends[1 - side]
        return before, after

    def stay(self, branched: Sequence[int]) -> Array:
        """A box that holds every trajectory until one of these events fires.

        It reaches a little past each threshold, so that a set at its edge has surely fired.
        """
        box = self.domain.copy()
        for event in branched:
            before = self.guards[event][0]
            before = before + np.array([[-1], [1]]) * (1e-12 * np.abs(before) + 1e-100)
            box = np.array((np.maximum(box[0], before[0]), np.minimum(box[1], before[1])))
        return np.sort(box, axis=0)  # if the ends cross, every trajectory fires at once

    def inputs(self, acting: Array) -> Array:
        """The ranges of the free symbols and the switches, given what is known of each event."""
        box, known = self.free.copy(), np.asarray(acting)[self.switches]
        box[:, box.shape[1] - len(known) :] = known == ON, known != OFF
        return box
