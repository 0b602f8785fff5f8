"""The paper's systems R1 and R2, with η = b, as Pyomo constraints by unit and barrier."""

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import combinations, product
from typing import Any

from pyomo.core import Constraint, inequality
from pyomo.gdp import Disjunct, Disjunction

from pyomo_resilience.check.bands import formulas
from pyomo_resilience.design.shared.row_scaling import bounds_as_rows, magnified
from pyomo_resilience.design.shared.to_pyomo import to_pyomo
from pyomo_resilience.model.network import Network
from pyomo_resilience.numerics.algebra.expression import constant, nearest
from pyomo_resilience.numerics.algebra.functions import substitute
from pyomo_resilience.search.bands.margins import banded_ranges

from .proved_rates import Key, ProvedRates
from .rates import MarginWindow
from .required_times import RequiredTimes

_Line = Callable[[Key, MarginWindow], Any]
REGIMES = ("union", "R1", "R2", "gdp")
_GAP = 2e-3  # the least width of a band, as a fraction of its limits', for the law to switch in


def r1_rate(block: Any, key: Key, window: MarginWindow) -> Any:
    return formulas.r1_rate(block.b[key], block.delta[key])


def r2_rate(block: Any, key: Key, window: MarginWindow) -> Any:
    narrowing = block.d[key] - window.reference
    return formulas.r2_rate(block.b[key], block.delta[key], block.z[key], narrowing)


def way_back(block: Any, key: Key, window: MarginWindow) -> Any:
    """Return the height that h has to regain: d′, less the credit for bands crossed quickly."""
    credits = block.component("credit") or ()
    return block.d[key] - window.end_offset - (block.credit[key] if key in credits else 0.0)


def row_sizes(name: str, key: Key, proved: ProvedRates) -> tuple[float, float]:
    """The size of a row's terms, and that of its largest variable."""
    margin, rise = proved.windows[key].reference, proved.size(key, "b")
    if name.endswith("invariance"):
        return rise, max(margin, rise)
    if name == "fault":
        return margin, max(margin, proved.fault_times[key[0]], margin / proved.size(key, "a"))
    return margin, max(margin, rise) if name.endswith("recovery") else margin


def _bounded_variables(block: Any, proved: ProvedRates) -> Iterator[tuple[Any, float]]:
    for key in proved.rates:
        yield block.tau[key], proved.fault_times[key[0]]
        yield block.phi[key], block.phi[key].ub or math.inf
        yield block.eta[key], proved.size(key, "b")
    for credit in (block.component("credit") or {}).values():
        yield credit, credit.ub


def add_systems(block: Any, proved: ProvedRates, regime: str, times: RequiredTimes) -> None:
    """Add the fault constraint, and R1 and R2 as the regime asks.

    As z ≥ 0, each system's constraints are implied on the other's side of d. The union of the two
    feasible sets is therefore written by imposing both.
    """
    windows = proved.windows

    def add(holder: Any, name: str, line: _Line, key: Key | None = None) -> None:
        keys = windows if key is None else [key]
        rows = {k: magnified(line(k, windows[k]), *row_sizes(name, k, proved)) for k in keys}
        part = Constraint(block.barriers, rule=rows) if key is None else Constraint(expr=rows[key])
        holder.add_component(name, part)

    def add_system(holder: Any, system: str, on_its_side: bool, key: Key | None = None) -> None:
        rate, d = r1_rate if system == "R1" else r2_rate, block.d
        lines: dict[str, _Line] = {
            "recovery": lambda k, w: way_back(block, k, w) <= times.deadline(k) * rate(block, k, w),
            "invariance": lambda k, w: block.eta[k] <= rate(block, k, w),
        }
        if on_its_side:
            lines["side"] = lambda k, w: (
                d[k] <= w.reference if system == "R1" else d[k] >= w.reference
            )
        for name, line in lines.items():
            add(holder, f"{system}_{name}", line, key)

    def fault(key: Key, window: MarginWindow) -> Any:
        fall = formulas.fall_rate(block.a[key], block.delta[key])
        return block.tau[key] * fall <= block.d[key] - window.start_offset

    add(block, "fault", fault)
    add(block, "proved_margins", lambda k, w: inequality(w.least, block.d[k], w.most))
    if rows := dict(enumerate(bounds_as_rows(_bounded_variables(block, proved)))):
        block.small_bounds = Constraint(list(rows), rule=rows)
    if regime != "gdp":
        for system in ("R1", "R2") if regime == "union" else (regime,):
            add_system(block, system, on_its_side=regime != "union")
        for key in proved.by_bands:  # such a window begins at its reference, where R2 implies R1
            block.R1_recovery[key].deactivate()
            block.R1_invariance[key].deactivate()
        return
    block.R1, block.R2 = Disjunct(block.barriers), Disjunct(block.barriers)
    for key in windows:
        add_system(block.R1[key], "R1", True, key)
        add_system(block.R2[key], "R2", True, key)
    block.R1_or_R2 = Disjunction(block.barriers)
    for key in windows:
        block.R1_or_R2[key] = [block.R1[key], block.R2[key]]


def add_stated_margins(block: Any, stated: Mapping[Key, float], proved: ProvedRates) -> None:
    """Require each designed band to contain the stated one."""
    rows = {
        key: magnified(block.d[key] <= margin, *row_sizes("keeps_normal", key, proved))
        for key, margin in stated.items()
    }
    block.keeps_normal = Constraint(list(rows), rule=rows)


def add_implied_margins(block: Any, network: Network, design: Mapping[str, Any]) -> None:
    """Keep the margin of a limit with no band from cutting off a corner of a stated band."""
    rows = {}
    for name, unit in network.items():
        for barrier in (b for b in unit.barriers if b.margin is None):
            ranges = banded_ranges(unit, barrier, network.design.keys())
            for at, corner in enumerate(product(*ranges.values()) if ranges else ()):
                h = substitute(barrier.h, dict(zip(ranges, map(constant, corner), strict=True)))
                most = (1 - _GAP) * to_pyomo(h, design)
                rows[name, barrier.name, at] = block.d[name, barrier.name] <= most
    block.keeps_implied_normal = Constraint(list(rows), rule=rows)


def add_shared_point(block: Any, network: Network) -> None:
    """Require the margins on the two sides of a limit to leave a band between them."""
    rows = {
        (name, first.name, second.name): magnified(
            block.d[name, first.name] + block.d[name, second.name] <= nearest(width) * (1 - _GAP),
            nearest(width),
        )
        for name, unit in network.items()
        for first, second in combinations(unit.barriers, 2)
        if (width := (first.h + second.h).value) is not None
    }
    block.leaves_a_band = Constraint(list(rows), rule=rows)
