"""A copy of an optimisation problem in numbers near one, for a model in very large or small units.

Sizes spread from the variables whose ranges are stated to all others, through the constraints.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterable
from statistics import median_low
from typing import Any

from pyomo.core import ConcreteModel, Constraint, Objective, SOSConstraint, Suffix, Var, value
from pyomo.core.expr import identify_variables

from pyomo_resilience.reading.annotation.expressions import with_leaves

Sizes = Iterable[tuple[Any, float]]
_ORDINARY = 1e-4, 1e7


def needs_rescaling(objective: Any, sizes: Sizes, ignores_large_costs: bool = False) -> bool:
    if SOSConstraint in objective.model().collect_ctypes(active=True):
        return False
    known = {id(variable): size for variable, size in sizes}
    cost = _size_of(objective.expr, known) or 1.0
    found = [*known.values(), min(cost, 1.0) if ignores_large_costs else cost]
    return not all(_ORDINARY[0] <= size <= _ORDINARY[1] for size in found)


def _slope(expr: Any, variable: Any, size: float | None) -> float:
    """Estimate |∂expr/∂variable| by a finite difference, or return zero if that fails."""
    kept = variable.value
    step = 1e-4 * (size or abs(kept or 1.0))
    try:
        variable.set_value(kept or 0.0, skip_validation=True)
        before = value(expr, exception=False)
        variable.set_value(variable.value + step, skip_validation=True)
        slope = abs(value(expr, exception=False) - before) / step
    except (ArithmeticError, TypeError, ValueError):
        return 0.0
    finally:
        variable.set_value(kept, skip_validation=True)
    return slope if math.isfinite(slope) else 0.0


def _free(expr: Any) -> list[Any]:
    return list(identify_variables(expr, include_fixed=False))


def _size_of(expr: Any, known: dict[int, float]) -> float:
    """Estimate an expression's magnitude from its variables of known magnitude."""
    moves = (_slope(expr, v, known[id(v)]) * known[id(v)] for v in _free(expr) if id(v) in known)
    return median_low([move for move in moves if move] or [0.0])


def _spread(rows: list[Any], known: dict[int, float]) -> dict[int, float]:
    """Propagate magnitudes through the constraints. Return each row's, and add to `known`."""
    users = defaultdict(list)
    for row in rows:
        for variable in _free(row.body):
            users[id(variable)].append(row)
    sizes: dict[int, float] = {}
    todo = deque(known)
    while todo:
        for row in users[todo.popleft()]:
            if id(row) not in sizes and (size := _size_of(row.body, known)):
                sizes[id(row)] = size
                for variable in (v for v in _free(row.body) if id(v) not in known):
                    if variable.is_continuous() and (slope := _slope(row.body, variable, None)):
                        known[id(variable)] = size / slope
                        todo.append(id(variable))
    return sizes


class RescaledProblem:
    """A scaled copy, `problem`, of a model's active constraints and objective."""

    def __init__(self, model: Any, sizes: Sizes) -> None:
        self._model = model
        self._rows = rows = list(model.component_data_objects(Constraint, active=True))
        (objective,) = model.component_data_objects(Objective, active=True)
        self._sizes = known = {id(v): size for v, size in sizes if v.is_continuous()}
        self._row_sizes = _spread(rows, known)
        self._cost = _size_of(objective.expr, known) or 1.0
        exprs = [objective.expr, *(row.body for row in rows)]
        self._variables = {id(v): v for expr in exprs for v in _free(expr)}
        self.problem = problem = ConcreteModel(model.name)
        problem.x = Var(range(len(self._variables)))
        scaled = {}
        for (key, variable), x in zip(self._variables.items(), problem.x.values(), strict=True):
            size = known.get(key, 1.0)
            if not variable.is_continuous():
                x.domain = variable.domain
            x.bounds = _divided(variable.lb, size), _divided(variable.ub, size)
            x.set_value(_divided(variable.value, size), skip_validation=True)
            scaled[key] = size * x

        def copied(expr: Any) -> Any:
            return with_leaves(expr, lambda leaf: scaled.get(id(leaf), leaf))

        def row_at(_: Any, at: int) -> Any:
            row = rows[at]
            size = self._row_sizes.get(id(row), 1.0)
            body = copied(row.body) / size
            if row.equality:
                return body == row.ub / size
            return _divided(row.lb, size), body, _divided(row.ub, size)

        problem.rows = Constraint(range(len(rows)), rule=row_at)
        problem.cost = Objective(expr=copied(objective.expr) / self._cost, sense=objective.sense)
        if isinstance(dual := model.component("dual"), Suffix) and dual.import_enabled():
            problem.dual = Suffix(direction=Suffix.IMPORT)

    def load(self) -> None:
        """Give the model the copy's solution."""
        problem = self.problem
        for (key, variable), x in zip(self._variables.items(), problem.x.values(), strict=True):
            if x.value is not None:
                variable.set_value(x.value * self._sizes.get(key, 1.0), skip_validation=True)
        for copy, dual in (problem.component("dual") or {}).items():
            row = self._rows[copy.index()]
            self._model.dual[row] = dual * self._cost / self._row_sizes.get(id(row), 1.0)


def _divided(number: float | None, size: float) -> float | None:
    return None if number is None else number / size
