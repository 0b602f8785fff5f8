"""Parametrises the solutions of a model by the coordinates that affect safety.

Those are the design variables, and whatever of the operating point the model leaves free.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Constraint, ConstraintList, Objective, Var, inequality, log, value

from pyomo_resilience.design.shared.model_edits import (
    attached,
    fixed_at,
    put,
    solve_model,
    switched_off,
    with_flag,
)
from pyomo_resilience.design.shared.points import within_bounds
from pyomo_resilience.design.shared.rescaling import needs_rescaling
from pyomo_resilience.design.shared.solvers import Solver
from pyomo_resilience.design.shared.to_pyomo import unitless
from pyomo_resilience.design.tubes.formulation import TubeFormulation
from pyomo_resilience.numerics.intervals.arithmetic import Array

from .freedom import Freedom

_PROBE = 0.02  # the finite-difference step, in coordinates
# Each solve begins at a solution nearby, which an interior-point solver's defaults would leave.
_WARM = {"bound_push": 1e-8, "bound_frac": 1e-8, "mu_init": 1e-6, "max_iter": 120}
_COLD = {"max_iter": 500}
_TRACE = 1e-6  # a smaller value gives no scale
_SCATTERED = 8  # designs at most, besides the two ends of the bounds
_PULL = 1e-3  # the weight of a state's distance, relative to a design variable's
_GIVE = 1e-5  # added to the least violation, so that the feasible set has an interior


@dataclass(frozen=True, eq=False)
class DesignPoint:
    """The values of the variables and parameters. `cost` is the objective, negated if maximised."""

    values: list[float | None]
    cost: float = math.inf
    results: Any = None


@dataclass(frozen=True)
class Axis:
    """A coordinate, scaled so that a step of one is large. With no `scale` it is logarithmic."""

    name: str
    datas: list[Any]
    scale: float | None
    ends: tuple[float, float]
    is_design: bool = True

    def of(self, number: float) -> float:
        return math.log(max(number, 1e-300)) if self.scale is None else number / self.scale

    def number(self, z: float) -> float:
        found = math.exp(z) if self.scale is None else z * self.scale
        return min(max(found, self.ends[0]), self.ends[1])

    def slope(self, number: float) -> float:
        """Of the coordinate, with respect to the variable."""
        return 1 / (number if self.scale is None else self.scale)

    def now(self) -> float:
        return self.of(value(self.datas[0], exception=False) or 0.0)

    def expr(self) -> Any:
        y = unitless(self.datas[0])
        return log(y) if self.scale is None else y / self.scale


class DesignSpace:
    """Solves the model at or near given coordinates.

    Each solve starts from the model's values, and leaves the model at the point that it returns.
    """

    def __init__(self, formulation: TubeFormulation, objective: Any, solver: Solver) -> None:
        self.formulation, self.objective, self.solver = formulation, objective, solver
        self.model = formulation.block.model()
        self._design = design = formulation.reading.design
        self._variables = list(self.model.component_data_objects(Var))
        self._variables += [data for each in formulation.parameters for data in each.data]
        self._sizes = [
            Axis(name, design[name], None if lo > 0 else (hi - lo) / 2, (lo, hi))
            for name, (lo, hi) in formulation.bounds.items()
            if lo < hi and not any(data.fixed for data in design[name])
        ]
        self.axes, self._has_other_choices, self._persists = list(self._sizes), True, True
        known = [
            (y, r.size) for r in formulation.ranges for y in r.at.values() if y.is_variable_type()
        ]
        for name, datas in design.items():
            size = abs(within_bounds(datas[0].value, *formulation.bounds[name])) or 1.0
            known += [(data, size) for data in datas]
        # Solvers scale large duties and costs themselves, and an IDAES model has its own factors.
        designed = {id(data) for datas in design.values() for data in datas}
        odd = [(y, size) for y, size in known if id(y) in designed or size < 1]
        self._sizes_known = lambda: known
        self._is_rescaled = needs_rescaling(objective, odd, ignores_large_costs=True)

    def here(self, is_solved: bool = False) -> DesignPoint:
        values = [data.value for data in self._variables]
        if not is_solved:
            return DesignPoint(values)
        cost = value(self.objective) * int(self.objective.sense)
        return DesignPoint(values, cost, self.solver.results)

    def restore(self, point: DesignPoint) -> None:
        for data, number in zip(self._variables, point.values, strict=True):
            put(data, number)

    def of(self, numbers: Sequence[Any]) -> Array:
        """The coordinates at which the axes' variables have these values."""
        return np.array([axis.of(x) for axis, x in zip(self.axes, numbers, strict=True)])

    def coordinates(self, point: DesignPoint) -> Array:
        self.restore(point)
        return np.array([axis.now() for axis in self.axes])

    def _solves(self) -> bool:
        before = self.here()
        for options in (_WARM, _COLD) if self._persists else (_WARM,):
            self.restore(before)
            with self.solver.tuned(options, self._sizes_known if self._is_rescaled else None):
                if solve_model(self.model, self.solver, self._design):
                    return True
        return False

    def optimum(self) -> DesignPoint | None:
        """Optimise the model's own objective, under whatever constraints are active."""
        before = self.here()
        if self._solves():
            for axis in self._sizes:  # a solver may leave it just past a bound
                for data in (data for data in axis.datas if not data.fixed):
                    data.set_value(within_bounds(data.value, *axis.ends), skip_validation=True)
            return self.here(is_solved=True)
        self.restore(before)
        return None

    @contextmanager
    def _aiming_at(self, expr: Any) -> Iterator[None]:
        with switched_off([self.objective]), attached(self.model, "aim") as aim:
            aim.least = Objective(expr=expr)
            yield

    def _least(self, expr: Any) -> DesignPoint | None:
        with self._aiming_at(expr):
            return self.optimum()

    def solve_nearest(self, distance: Any) -> bool:
        """Minimise `distance` subject to the model's equations, ignoring its inequalities."""
        with self._equations_alone(), self._aiming_at(distance):
            return self._solves()

    def at_its_design(self) -> DesignPoint | None:
        """The solution with the present design, and the operating point nearest the present one."""
        held = ((y, within_bounds(a.datas[0].value, *a.ends)) for a in self._sizes for y in a.datas)
        states = [(axis, axis.now()) for axis in self.axes if not axis.is_design]
        with fixed_at(list(held)):
            if not states:
                return self.optimum()
            found = self._exactly([axis for axis, _ in states], [z for _, z in states])
            return found or self._least(sum((axis.expr() - z) ** 2 for axis, z in states))

    def _exactly(self, axes: Sequence[Axis], at: Sequence[float]) -> DesignPoint | None:
        """Optimise the model with these axes fixed, which often leaves only equations to solve."""
        before = self.here()
        with self._fixed(axes, at), self._briefly():
            found = self.optimum()
        if found is None:
            self.restore(before)
        return found

    def _briefly(self) -> AbstractContextManager[None]:
        """Within this context a solve that fails is not tried again."""
        return with_flag(self, "_persists", False)

    def nearest(self, target: Array, is_loose: bool = False) -> DesignPoint | None:
        """Find the feasible coordinates nearest to the target, and optimise the model there.

        With `is_loose`, the states' distance counts far less than the design's.
        """
        if (found := self._exactly(self.axes, target.tolist())) is not None:
            return found
        terms = []
        for axis, z in zip(self.axes, target.tolist(), strict=True):
            for data in axis.datas if axis.is_design else ():
                data.set_value(axis.number(z), skip_validation=True)
            weight = _PULL if is_loose and not axis.is_design else 1
            terms.append(weight * (axis.expr() - z) ** 2)
        if (found := self._least(sum(terms))) is None or not self._has_other_choices:
            return found
        return self._exactly(self.axes, [axis.now() for axis in self.axes]) or found

    @contextmanager
    def _fixed(self, axes: Sequence[Axis], at: Sequence[float]) -> Iterator[None]:
        pairs = ((y, axis.number(z)) for axis, z in zip(axes, at, strict=True) for y in axis.datas)
        with fixed_at(list(pairs)):
            yield

    @contextmanager
    def _equations_alone(self) -> Iterator[None]:
        own = [self.formulation.block.component(name) for name in ("at_rest", "constant_design")]
        rows = self.model.component_data_objects(Constraint, active=True)
        loose = [
            r for r in rows if not r.equality and all(r.parent_component() is not c for c in own)
        ]
        with switched_off(loose):
            yield

    def moved(self, point: DesignPoint, moves: Array) -> DesignPoint | None:
        """Solve the equations that far along the axes, whatever the inequalities say."""
        z = self.coordinates(point)
        return self._pulled(self.axes, moves, z)

    def _pulled(self, axes: Sequence[Axis], moves: Array, z: Array) -> DesignPoint | None:
        """The axes that are not to move are fixed."""
        size = float(np.abs(moves).max(initial=0.0))
        targets = zip(axes, (z + moves).tolist(), moves.tolist(), strict=True)
        gaps = [((axis.expr() - to) / size) ** 2 for axis, to, move in targets if move]
        still = [axis for axis, move in zip(axes, moves, strict=True) if not move]
        with self._equations_alone():
            with self._aiming_at(0):
                found = self._exactly(axes, (z + moves).tolist())
            with self._fixed(still, z[moves == 0].tolist()):
                return found or self._least(sum(gaps))

    def with_parameters(self, point: DesignPoint, numbers: Sequence[float]) -> DesignPoint | None:
        """Solve the equations at other values of the parameters, as near the point as can be."""
        z = self.coordinates(point).tolist()
        for parameter, number in zip(self.formulation.parameters, numbers, strict=True):
            for data in parameter.data:
                put(data, number)
        with self._equations_alone():
            with self._aiming_at(0):
                found = self._exactly(self.axes, z)
            return found or self._least(
                sum((a.expr() - x) ** 2 for a, x in zip(self.axes, z, strict=True))
            )

    def _probed(self, point: DesignPoint, axes: Sequence[Axis], at: int) -> DesignPoint | None:
        """Solve the equations a small step along one of these axes, in either direction."""
        self.restore(point)
        z = np.array([axis.now() for axis in axes])
        is_at_the_top = z[at] + _PROBE > axes[at].of(axes[at].ends[1])
        for step in (-_PROBE, _PROBE) if is_at_the_top else (_PROBE, -_PROBE):
            self.restore(point)
            found = self._pulled(axes, step * np.eye(len(axes))[at], z)
            if found is not None and (axes[at].now() - z[at]) / step > 0.5:
                return found
        return None

    def _operating_axes(self) -> list[Axis]:
        reading = self.formulation.reading
        widths = {
            id(start.at[key]): hi - lo
            for start in self.formulation.starts.values()
            for key, (lo, hi) in start.stated.items()
            if key in start.at
        }
        settings = {name: at for name, at in reading.settings.items() if len(at) == 1}
        axes = []
        for name, (y, *_) in (settings | reading.states).items():
            if y.is_variable_type() and not y.fixed:
                lo, hi = (-math.inf if y.lb is None else y.lb), (math.inf if y.ub is None else y.ub)
                size = abs(y.value or 0.0)
                if name in settings and hi - lo < math.inf:  # it may be far from its best
                    size = max(size, min(hi - lo, 10 * size) or hi - lo)
                scale = max(5 * widths.get(id(y), 0.0), size / 10 if size > _TRACE else 0.0)
                axes.append(Axis(name, [y], scale or 1.0, (lo, hi), is_design=False))
        return axes

    def choose_axes(self, point: DesignPoint) -> None:
        """Keep each coordinate that the equations leave free once the earlier ones are fixed."""
        self.restore(point)
        with self._equations_alone():
            freedom = Freedom(self.model.component_data_objects(Constraint, active=True))
        self.axes = []
        for axis in (*self._sizes, *self._operating_axes()):
            # A volume seems bound by a balance at rest, in which it only divides a sum of zero.
            if freedom.is_free(axis.datas[0]) or (
                axis.is_design and self._probed(point, [*self.axes, axis], len(self.axes))
            ):
                self.axes.append(axis)
                freedom.fix(axis.datas)
        self._has_other_choices = freedom.leaves_a_choice([self.objective.expr])

    def scattered(self, point: DesignPoint) -> Iterator[DesignPoint]:
        """Yield solutions across the design's bounds, at the same Halton points on every run."""
        from scipy.stats import qmc  # slow to import

        sizes = [(at, axis) for at, axis in enumerate(self.axes) if axis.is_design]
        if not sizes:
            return
        spread = qmc.Halton(len(sizes), scramble=False).random(min(2 + 4 * len(sizes), _SCATTERED))[
            1:
        ]
        for shares in (np.ones(len(sizes)), np.zeros(len(sizes)), *spread):
            target = self.coordinates(point)
            for (at, axis), share in zip(sizes, shares, strict=True):
                lo, hi = (axis.of(within_bounds(end, *axis.ends)) for end in axis.ends)
                target[at] = lo + share * (hi - lo)
            with self._briefly():  # a design that is hard to solve is not worth surveying
                found = self.nearest(target, is_loose=True)
            if found is not None:
                yield found

    def slopes(
        self, point: DesignPoint, function: Callable[[DesignPoint], Array], are_wanted: Array
    ) -> Array:
        """Return the finite-difference Jacobian of `function`, with shape (outputs, axes).

        A column is zero where it is not wanted, or the model cannot be moved along that axis.
        """
        before, z, columns = function(point), self.coordinates(point), []
        for at in range(len(self.axes)):
            if not are_wanted[at] or (moved := self._probed(point, self.axes, at)) is None:
                columns.append(0 * before)
            else:
                columns.append((function(moved) - before) / (self.coordinates(moved)[at] - z[at]))
        return np.array(columns).reshape(len(self.axes), len(before)).T

    def step(
        self, point: DesignPoint, radius: float, surplus: Array, slopes: Array
    ) -> DesignPoint | None:
        """Find the cheapest point within `radius` at which surplus + slopes·move ≥ 0.

        If there is none, the violation is minimised first.
        """
        z = self.coordinates(point).tolist()
        moves = [axis.expr() - at for axis, at in zip(self.axes, z, strict=True)]
        with attached(self.model, "step") as step:
            step.short = Var(bounds=(0, None), initialize=max(-surplus.min(initial=0.0), 0.0))
            step.rows = ConstraintList()
            for move in moves:
                step.rows.add(inequality(-radius, move, radius))
            for now, row in zip(surplus.tolist(), slopes.tolist(), strict=True):
                change = sum(slope * move for slope, move in zip(row, moves, strict=True))
                step.rows.add(now + change + step.short >= 0)
            nearest = self._least(step.short) if step.short.value else point
            if nearest is None:
                return None
            step.short.fix(max(step.short.value, 0.0) + _GIVE)
            return self.optimum() or nearest
