"""Makes the operating point the one at which a unit's `controller` rules hold it.

A rule is no equation of the model. Left at that, a solver would choose the input, and with it a
convenient start that the plant never has.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

from pyomo.core import Constraint
from pyomo.core.expr import Expr_ifExpression

from pyomo_resilience.design.shared.to_pyomo import unitless
from pyomo_resilience.reading.annotation.expressions import data_in, fold
from pyomo_resilience.reading.annotation.resolution import Roles
from pyomo_resilience.reading.annotation.rules import law_at
from pyomo_resilience.reading.extraction.components.equations import physical_blocks
from pyomo_resilience.reading.extraction.structure.matching import Matching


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
