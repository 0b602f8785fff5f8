"""Constraints that tie the rates to the design, by weights on each table's points and rays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.core import Constraint, Var, inequality, value

from pyomo_resilience.design.shared.row_scaling import LEAST_COEFFICIENT, magnified
from pyomo_resilience.design.shared.to_pyomo import to_pyomo, unitless

from .index_constraints import r2_rate
from .proved_rates import Key, ProvedRates
from .rates import MarginWindow
from .tables import Table

RATES = ("a", "b", "z", "delta")
_LONGEST_RAY = 100.0
_INFLOW_TO_SPARE = 1e-3


def add_hulls(
    block: Any, proved: ProvedRates, variables: Mapping[str, Any], parameters: Mapping[str, Any]
) -> None:
    """Add weights that reproduce the design's factors, and give the rates by the same weights."""
    design = {name: unitless(data) for name, data in {**variables, **parameters}.items()}
    tables = proved.rates | proved.inflows
    upper = {
        (*key, k): 1.0 if k < len(table.points) else _LONGEST_RAY
        for key, table in tables.items()
        if table.factors
        for k in range(len(table.columns))
    }
    block.weight = Var(list(upper), bounds={index: (0.0, most) for index, most in upper.items()})
    names = ("convex", "lump", "near_lump", "rate", "keeps_envelope")
    rows: dict[str, dict[Any, Any]] = {name: {} for name in names}
    for key, table in tables.items():
        weights, exact = _weights(block, key, table), len(table.points) + len(table.rays)
        if table.factors:
            rows["convex"][key] = sum(weights[: len(table.points)]) == 1
        for j, (factor, size) in enumerate(zip(table.factors, table.sizes, strict=True)):
            steps = [(w, c.factors[j] / size) for w, c in zip(weights, table.columns, strict=True)]
            mix, wanted = sum(w * x for w, x in steps[:exact]), to_pyomo(factor / size, design)
            if j in table.loose:
                down, up = (sum(w * x for w, x in steps[exact:] if x * s > 0) for s in (-1, 1))
                rows["near_lump"][*key, j, "lower"] = mix + down <= wanted
                rows["near_lump"][*key, j, "upper"] = wanted <= mix + up
            else:
                rows["lump"][*key, j] = mix == wanted
    for key, table in proved.rates.items():
        for name in RATES:
            size = min(proved.size(key, name), 1 / LEAST_COEFFICIENT)
            if name in table.points[0].bounds:
                mix = _mix(block, key, table, name, size)
                rows["rate"][*key, name] = block.component(name)[key] / size == mix
            elif name == "delta":  # the streams are in the other rates
                rows["rate"][*key, name] = block.delta[key] / size == 0
        if proved.is_by_bands(key):
            window = proved.windows[key]
            rows["rate"][*key, "a"] = (
                block.a[key] * _time_by_bands(block, key, proved) / window.most
                == (block.d[key] - window.start_offset) / window.most
            )
    for key, table in proved.inflows.items():
        size = table.size("inflow") or 1.0
        most = max(column.bounds["inflow"] for column in table.points)
        spare = _INFLOW_TO_SPARE * min(max(most / size, 0.0), 1.0)
        rows["keeps_envelope"][key] = _mix(block, key, table, "inflow", size) >= spare
    rows["proved_designs"] = {
        name: magnified(inequality(lo, design[name], hi), abs(lo) or abs(hi))
        for name, (lo, hi) in proved.ranges.items()
        if name not in parameters  # the guard holds those
    }
    for name, found in rows.items():
        found = {index: row for index, row in found.items() if row is not True}
        block.add_component(name, Constraint(list(found), rule=found))
    if banded := proved.by_bands:
        _add_recovery_credits(block, proved)
        # Within a solver's tolerance, τ·a ≤ d′ alone is met by a speed of zero and a negative time.
        times = {key: block.tau[key] <= _time_by_bands(block, key, proved) for key in banded}
        times = {key: magnified(row, proved.fault_times[key[0]]) for key, row in times.items()}
        block.fault_by_bands = Constraint(banded, rule=times)
    _start_at_the_design(block, proved, design)


def _add_recovery_credits(block: Any, proved: ProvedRates) -> None:
    """Shorten the distance to recover, by what h gains on R2's rate on the way to the reference."""
    windows = proved.windows
    times = {key: _recovery_times(proved.rates[key], windows[key]) for key in proved.by_bands}
    heights = {key: float(windows[key].recovery_edges()[-1]) for key in times if times[key]}
    # Some of the way always counts, so that the rate has to be positive.
    bounds = {key: (None, 0.999 * height) for key, height in heights.items()}
    block.credit = Var(list(heights), bounds=bounds, initialize=0.0)
    rows = {}
    for key, height in heights.items():
        weighted = list(zip(_weights(block, key, proved.rates[key]), times[key], strict=True))
        time = sum(weight * (each / height) for weight, (each, _) in weighted)
        kept = 1 - sum(weight * lost for weight, (_, lost) in weighted)
        rate = r2_rate(block, key, windows[key])
        rows[key] = rate * time <= kept * (1 - block.credit[key] / height)
    block.earns_credit = Constraint(list(rows), rule=rows)


def _recovery_times(table: Table, window: MarginWindow) -> list[tuple[float, float]]:
    """For each point, the time to recover to the reference. For each ray, the share of speed lost.

    A band's time is convex in its speed, so the weighted sum of the points' times is an upper
    bound. It is empty where recovery is not timed by bands, or some point does not recover.
    """
    heights = np.diff(window.recovery_edges())
    if "b0" not in table.points[0].bounds:
        return []
    speeds, changes = (
        np.array([[c.bounds[f"b{k}"] for k in range(len(heights))] for c in columns])
        for columns in (table.points, table.rays)
    )
    if not (speeds > 0).all():
        return []
    times = ((1 / speeds) @ heights).tolist()
    losses = (max(0.0, *(-change / speeds.min(axis=0)).tolist()) for change in changes)
    return [(time, 0.0) for time in times] + [(0.0, loss) for loss in losses]


def _weights(block: Any, key: Key, table: Table) -> list[Any]:
    if not table.factors:
        return [1.0]
    return [block.weight[*key, k] for k in range(len(table.columns))]


def _mix(block: Any, key: Key, table: Table, name: str, size: float = 1.0) -> Any:
    """Return the weighted sum of one bound over a table's points and rays, divided by `size`."""
    pairs = zip(_weights(block, key, table), table.columns, strict=True)
    return sum(weight * (column.bounds[name] / size) for weight, column in pairs)


def _time_by_bands(block: Any, key: Key, proved: ProvedRates) -> Any:
    """Return a lower bound on the time for a fault to reach the limit from the margin d′."""
    table, beyond = proved.rates[key], block.d[key] - proved.windows[key].reference
    return _mix(block, key, table, "time") + _mix(block, key, table, "pace") * beyond


def _start_at_the_design(block: Any, proved: ProvedRates, design: Mapping[str, Any]) -> None:
    """Initialise the weights, with all on the point nearest to the present design."""
    for key, table in (proved.rates | proved.inflows).items():
        nearest = 0
        if table.factors:
            factors = [_value(to_pyomo(factor, design)) for factor in table.factors]
            gaps = (np.array([c.factors for c in table.points]) - factors) / table.sizes
            nearest = int(np.nan_to_num(np.abs(gaps).sum(axis=1)).argmin())
            for k, weight in enumerate(_weights(block, key, table)):
                weight.set_value(float(k == nearest))
        if key in proved.rates:
            for name in RATES:
                block.component(name)[key].set_value(table.points[nearest].bounds.get(name, 0.0))
            if proved.is_by_bands(key) and (time := value(_time_by_bands(block, key, proved))) > 0:
                height = block.d[key].value - proved.windows[key].start_offset
                block.a[key].set_value(max(height, 0.0) / time)


def _value(expr: Any) -> float:
    try:
        found = value(expr, exception=False)
    except (ArithmeticError, ValueError):
        return np.nan
    return np.nan if found is None else found
