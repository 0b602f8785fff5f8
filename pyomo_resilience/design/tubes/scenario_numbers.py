"""Covers a scenario whose own numbers follow the design or a parameter. Trusted.

Over a range of those, a delay and a required time are at their longest, an onset is anywhere in a
window, and a cause, an error or an action is an unknown constant.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import reduce
from itertools import product
from typing import Any

from pyomo.core import Var
from pyomo.core.expr import polynomial_degree

from pyomo_resilience.design.shared.model_edits import at_values
from pyomo_resilience.model.amounts import Ramp, Stuck, numbers_in
from pyomo_resilience.model.safeguards import Relief, Safeguard
from pyomo_resilience.model.scenarios import Scenario
from pyomo_resilience.reading.annotation.expressions import data_in, with_leaves
from pyomo_resilience.reading.scenarios.resolution import ModelNames

from .region import Ends, NoRows


def _expressions_in(scenario: Scenario) -> Iterator[Any]:
    tables = scenario.causes, scenario.sensors, *(each.actions for each in scenario.listed)
    amounts = [scenario.onset, scenario.required, *(a for table in tables for a in table.values())]
    for each in scenario.listed:
        amounts += [each.delay, each.release, *(level for _, level in each.thresholds())]
    amounts += [amount.over for amount in amounts if isinstance(amount, Ramp)]
    for amount in amounts:
        ends = amount if isinstance(amount, list) else numbers_in(amount)
        yield from (end for end in ends if hasattr(end, "is_fixed"))


def with_horizon(scenario: Scenario, horizon: Any) -> Scenario:
    """A horizon that has variables in it is a number of each scenario that is required for it."""
    is_followed = scenario.required is None and hasattr(horizon, "is_fixed")
    return replace(scenario, required=horizon) if is_followed else scenario


def data_of(scenario: Scenario) -> list[Any]:
    """The variables and mutable parameters in a scenario's numbers, each once."""
    return list({id(y): y for expr in _expressions_in(scenario) for y in data_in(expr)}.values())


class VaryingScenario:
    """`names` has the symbol of each variable or parameter that varies, by its id.

    `space` is the working copy on which the scenario's names are looked up.
    """

    def __init__(
        self, scenario: Scenario, names: Mapping[int, str], space: Any, time_unit: str
    ) -> None:
        self._scenario, self._space, self._time_unit = scenario, space, time_unit
        self._datas = [(y, names[id(y)]) for y in data_of(scenario) if id(y) in names]
        free = Var()
        free.construct()
        for expr in _expressions_in(scenario):
            # The extremes of an affine function are at the corners.
            in_one = with_leaves(expr, lambda leaf: free if id(leaf) in names else leaf)
            if polynomial_degree(in_one) not in (0, 1):
                raise NoRows(f"{expr}, a number of {scenario.name!r}, is not linear")

    def over(self, ranges: Mapping[str, Ends]) -> Scenario:
        """One that covers it throughout these ranges, in full names and the model's units."""
        corners = []
        for corner in product(*(ranges[name] for _, name in self._datas)):
            with at_values(zip((y for y, _ in self._datas), corner, strict=True)):
                names = ModelNames(self._space)
                corners.append(names.timed(names.resolved(self._scenario), self._time_unit))
        return reduce(_both_scenarios, corners)


def _both_scenarios(one: Scenario, other: Scenario) -> Scenario:
    onsets = *numbers_in(one.onset), *numbers_in(other.onset)
    return replace(
        one.with_safeguards(map(_both_safeguards, one.listed, other.listed)),
        causes=_both_tables(one.causes, other.causes),
        sensors=_both_tables(one.sensors, other.sensors),
        onset=one.onset if one.onset == other.onset else (min(onsets), max(onsets)),
        required=one.required and max(one.required, other.required),
    )


def _both_safeguards(one: Safeguard, other: Safeguard) -> Safeguard:
    if [*one.thresholds(), one.release] != [*other.thresholds(), other.release]:
        raise NoRows(f"a threshold of {one.subject} varies, and a proof is for one threshold")
    one = replace(one, actions=_both_tables(one.actions, other.actions))
    if isinstance(one, Relief) or one.delay is None:
        return one
    return replace(one, delay=max(one.delay, other.delay))


def _both_tables(one: Mapping[str, Any], other: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _both_amounts(name, amount, other[name]) for name, amount in one.items()}


def _both_amounts(name: str, one: Any, other: Any) -> Any:
    if one == other:
        return one
    if isinstance(one, Ramp) or isinstance(other, Ramp):
        raise NoRows(f"the Ramp of {name} varies, and a proof is for one Ramp")
    numbers = *numbers_in(one), *numbers_in(other)
    ends = min(numbers), max(numbers)
    return ends if isinstance(one, tuple) else Stuck(*ends)
