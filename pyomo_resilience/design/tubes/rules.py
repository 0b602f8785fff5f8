"""Makes the operating point the one at which a unit's `controller` rules hold it.

A rule is no equation of the model. Left at that, a solver would choose the input, and with it a
convenient start that the plant never has.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from pyomo.core import Constraint
from pyomo.core.expr import Expr_ifExpression

from pyomo_resilience.check.scenarios.operation import normal_problem
from pyomo_resilience.design.shared.to_pyomo import unitless
from pyomo_resilience.model.scenarios import Scenario
from pyomo_resilience.numerics.algebra.expression import nearest
from pyomo_resilience.reading.annotation.expressions import data_in, fold
from pyomo_resilience.reading.annotation.resolution import Roles
from pyomo_resilience.reading.annotation.rules import law_at
from pyomo_resilience.reading.extraction.components.equations import physical_blocks
from pyomo_resilience.reading.extraction.structure.matching import Matching
from pyomo_resilience.reading.scenarios.questions import questions_of
from pyomo_resilience.reading.scenarios.start_ups import running_state
from pyomo_resilience.wording import listing

_SLACK, _NOISE = 0.05, 1e-3  # shares of a start's width and of a value, for a simulation's error


class RuleRow(NamedTuple):
    """The two sides of an equation of the operating point."""

    input: Any
    law: Any


def rule_rows(
    model: Any, units: Iterable[Roles], times: list[Any], known: Iterable[Any]
) -> dict[tuple[str, str], RuleRow]:
    """Tie each input to its rule, where the equations leave room for that once `known` is fixed.

    A rule that switches may have no point of rest, and is left out.
    """
    if not (ruled := [(roles, key) for roles in units for key in roles.annotation.controller]):
        return {}
    given = set(map(id, known))

    def unknowns(*exprs: Any) -> set[str]:
        datas = (y for expr in exprs for y in data_in(expr))
        return {str(id(y)) for y in datas if not y.is_fixed() and id(y) not in given}

    rows = [
        unknowns(row.body)
        for block in physical_blocks(model)
        for row in block.component_data_objects(Constraint, active=True, descend_into=False)
        if row.equality
    ]
    used, found = set().union(*rows), {}
    for roles, key in ruled:
        entry = roles.inputs[key]
        inputs = {when: entry.found.at.get(when, entry.found.sample) for when in times}
        when = next((t for t in times if unknowns(inputs[t]) & used), times[0])
        if _switches(law := unitless(law_at(roles, key, when))):
            continue
        own = unknowns(inputs[when], law)
        if _rank([*rows, own]) > _rank(rows):
            lo, hi = unitless(entry.lo), unitless(entry.hi)
            clipped = (lo + hi + abs(law - lo) - abs(law - hi)) / 2
            found[roles.unit.name, key] = RuleRow(unitless(inputs[when]), clipped)
            rows.append(own)
    return found


def _rank(rows: list[set[str]]) -> int:
    return len(Matching(dict(enumerate(rows))).row_of)


def _switches(law: Any) -> bool:
    return fold(law, lambda _: False, lambda n, args: isinstance(n, Expr_ifExpression) or any(args))


def settling_elsewhere(
    model: Any, states: Mapping[str, Collection[str]]
) -> Iterator[tuple[str, str]]:
    """Yield each unit whose laws take one of its `states` out of the start, with an assumption."""
    if not any(states.values()):
        return
    (question,) = questions_of(model, [Scenario("normal operation")], 1.0)
    rest, _ = running_state(normal_problem(question.plant))
    for unit, own in states.items():
        outside = []
        for x in (x for x in own if x in rest):
            lo, hi = map(nearest, question.plant.start[x])
            if max(lo - rest[x], rest[x] - hi) > _SLACK * (hi - lo) + _NOISE * abs(rest[x]):
                outside.append(f"{x} = {rest[x]:.6g}")
        if outside:
            yield (
                unit,
                f"A failure of {unit} is assumed to begin within its start, but with this design "
                f"its controller holds it at {listing(outside)}. Leave the input free, so that the "
                "start follows the design, or widen the start.",
            )
