"""Finds the least infeasible design, and the requirements it misses, by elastic constraints."""

from dataclasses import dataclass
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, ConstraintList, Objective, Var

from pyomo_resilience.design.shared.model_edits import remove
from pyomo_resilience.design.shared.row_scaling import magnification
from pyomo_resilience.design.shared.solvers import Solver

from .formulation import Formulation
from .index_constraints import row_sizes
from .proved_rates import Key

_MISSED = 1e-5
# Each has a penalty and a message. The lowest penalty gives way first, and so is reported.
_REQUIREMENTS = {
    "recovery": (0.1, "{unit} cannot recover from {what} within its recovery_time"),
    "fault": (1.0, "{unit} cannot ride out its fault_time before {what}"),
    "invariance": (10.0, "the control law of {unit} does not recover from {what}"),
    "keeps_envelope": (10.0, "{unit} cannot be proved to keep its envelope, {what}"),
    "keeps_normal": (50.0, "the stated band of {unit} leaves no room before {what}"),
    "in_band": (100.0, "the operating point of {unit} cannot keep clear of its limit {what}"),
    "in_envelope": (100.0, "the operating point of {unit} lies outside its range {what}"),
    "in_input_range": (
        100.0,
        "{unit} needs more than the range of its input or disturbance {what}",
    ),
}


@dataclass(frozen=True)
class Shortfall:
    total: float
    missed: tuple[str, ...]  # the gravest first


def least_shortfall(formulation: Formulation, objective: Any, solver: Solver) -> Shortfall | None:
    """Minimise the weighted violation of the requirements, and leave the model there.

    Returns None if even the relaxed model has no solution.
    """
    block, model, rows = formulation.block, formulation.block.model(), []
    ranges = {(each.unit, each.key): each.size for each in formulation.ranges}
    for kind, (cost, text) in reversed(_REQUIREMENTS.items()):
        for name in (kind, f"R1_{kind}", f"R2_{kind}"):
            for index, row in (block.component(name) or {}).items():
                if row.active:
                    unit, what = index[:2]
                    has_deadline = kind != "recovery" or block.phi[unit, what].has_ub()
                    wording = text if has_deadline else _REQUIREMENTS["invariance"][1]
                    sentence = wording.format(unit=unit, what=what)
                    rows.append((row, _size(kind, row, formulation, ranges), cost, sentence))

    elastic = Block(concrete=True)
    elastic.slack = Var(range(len(rows)), bounds=(0, None), initialize=1.0)
    elastic.rows = ConstraintList()
    for slack, (row, size, _, _) in zip(elastic.slack.values(), rows, strict=True):
        if row.has_ub():
            elastic.rows.add((row.body - row.ub) / size <= slack)
        else:
            elastic.rows.add((row.lb - row.body) / size <= slack)
    elastic.cost = Objective(expr=sum(row[2] * elastic.slack[k] for k, row in enumerate(rows)))
    switched_off = [objective, *(row[0] for row in rows)]
    # Where the rate is zero, credit would hide nearly all that a recovery falls short by.
    credits = list((block.component("credit") or {}).values())
    switched_off += [block.earns_credit] if credits else []
    if formulation.proved.by_bands:
        switched_off.append(block.fault_by_bands)  # `fault` implies it
    model.add_component(unique_component_name(model, "shortfall"), elastic)
    try:
        for part in switched_off:
            part.deactivate()
        for credit in credits:
            credit.fix(0.0)
        if not solver.solve(model):
            return None
        missed = (row[3] for k, row in enumerate(rows) if elastic.slack[k].value > _MISSED)
        return Shortfall(elastic.cost(), tuple(dict.fromkeys(missed)))
    finally:
        remove(model, [elastic.local_name])
        for part in switched_off:
            part.activate()
        for credit in credits:
            credit.unfix()


def _size(kind: str, row: Any, formulation: Formulation, ranges: dict[Key, float]) -> float:
    """Return the scale of a constraint's violation.

    It is the same in each round, so totals compare.
    """
    key, overall = row.index()[:2], formulation.prover.overall
    if kind == "keeps_envelope":
        return 1.0
    if kind in ("in_envelope", "in_input_range"):
        size = ranges[key[0], key[1].rpartition(":")[0]]
        return size * magnification(size)
    size = overall.size(key, "b") if kind == "invariance" else overall.tops[key]
    written_for = overall if kind in ("in_band", "keeps_normal") else formulation.proved
    return size * magnification(*row_sizes(kind, key, written_for))
