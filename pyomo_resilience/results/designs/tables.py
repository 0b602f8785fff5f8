"""A design's tables and sentences: its variables, the price of safety, and what binds."""

from __future__ import annotations

import math
from collections.abc import Iterator

from pyomo_resilience.model.legend import NONE, Label
from pyomo_resilience.results.rendering.document import Amount, Cell, Link, Table, Time
from pyomo_resilience.results.rendering.screen import printable
from pyomo_resilience.results.review import table_of
from pyomo_resilience.results.scenarios.assessment import Assessment, answers_of
from pyomo_resilience.results.scenarios.narration import limit_text
from pyomo_resilience.results.units.narration import labelled_limit
from pyomo_resilience.results.units.report import Report, contents_of
from pyomo_resilience.wording import listing

from .contents import Binding, DesignVariable, Optimum, Price, Statement, clock_of

_AT_A_BOUND = 1e-4  # of the bound, or of the range where the bound is zero
_AS_BUILT = (
    "The proof is of these values. A larger size is not always a safer one, so prove again the "
    "sizes that will be built."
)
_MARGINAL = (
    "A saving is what the objective would gain if that limit were eased in that scenario. It is a "
    "slope at this design, so it holds only for a small change."
)


def _amount(number: float | None) -> Amount:
    return Amount(NONE if number is None else f"{number:.6g}", number)


def _objectives(optimum: Optimum) -> dict[str, float]:
    found = {
        "objective": optimum.objective,
        "without safety": optimum.unconstrained_objective,
        "price of safety": optimum.price_of_safety,
        "in simulation": optimum.simulated_objective,
        "not proved": optimum.refused_objective,
    }
    return {name: number for name, number in found.items() if number is not None}


def _share(optimum: Optimum) -> str:
    """The price of safety over the optimum without it, unless that is zero but for rounding."""
    free, price = optimum.unconstrained_objective, optimum.price_of_safety
    return (
        f"{price / abs(free):.1%}" if price is not None and free and price < 1e4 * abs(free) else ""
    )


def summary_table(optimum: Optimum, statement: Statement) -> Table:
    texts = {name: statement.label.amount(x, 6) for name, x in _objectives(optimum).items()}
    if share := _share(optimum):
        texts["price of safety"] += f" ({share})"
    rows = [[name, text] for name, text in texts.items()]
    for name, number in optimum.design.items():
        variable = statement.variable(name)
        bound = _bound_reached(number, variable)
        rows.append([name, variable.label.amount(number, 6) + f" ({bound})" * bool(bound)])
    limits = [f"{_named(optimum, b)} ({b.requirement})" for b in optimum.binding] or ["none"]
    rows += [["" if at else "binding", text] for at, text in enumerate(limits)]
    return Table("Design", (), [*rows, ["solver", optimum.solver]])


def _named(optimum: Optimum, binding: Binding) -> str:
    if binding.unit or optimum.assessment is None:
        return f"{binding.unit} {binding.barrier}"
    return _scenario_limit(optimum.assessment, binding.requirement, binding.barrier)[0]


def _bound_reached(number: float, variable: DesignVariable) -> str:
    width = (variable.upper or 0.0) - (variable.lower or 0.0)
    for side, bound in ("lower", variable.lower), ("upper", variable.upper):
        if bound is not None and abs(number - bound) <= _AT_A_BOUND * abs(bound or width):
            return f"at its {side} bound"
    return ""


def design_table(optimum: Optimum, statement: Statement) -> Table:
    def record(name: str, number: float) -> dict[str, Cell]:
        variable = statement.variable(name)
        return {
            "variable": name,
            "value": _amount(number),
            "unit": variable.label.unit,
            "lower bound": _amount(variable.lower),
            "upper bound": _amount(variable.upper),
            "remark": _bound_reached(number, variable),
        }

    return table_of("Design", (record(*each) for each in optimum.design.items()), _AS_BUILT)


def price_table(optimum: Optimum, statement: Statement) -> Table:
    share, sense = _share(optimum), "maximised" if statement.is_maximised else "minimised"
    remarks = {
        "objective": f"{statement.objective}, {sense}",
        "without safety": "the optimum with no requirement of safety",
        "price of safety": "the difference" + f", which is {share} of that" * bool(share),
        "in simulation": "the best that is safe in simulation, which is no proof",
        "not proved": "the nearest better design that was tried and not certified",
    }
    rows: list[list[Cell]] = [
        [name, _amount(number), statement.label.unit, remarks[name]]
        for name, number in _objectives(optimum).items()
    ]
    unknown = (
        "The price is not known: the solver found no optimum without the block, or the objective "
        "uses the block's variables."
    )
    note = unknown if optimum.price_of_safety is None else ""
    return Table("Price of safety", ["", "value", "unit", "remark"], rows, note)


def design_sheet(design: Table, price: Table) -> Table:
    """The variables and the objective together, for the workbook's first sheet."""
    rows = [[name, number, unit, None, None, remark] for name, number, unit, remark in price.rows]
    headings = ["name", "value", "unit", "lower bound", "upper bound", "remark"]
    return Table("Design", headings, [*design.rows, *rows])


def without_empty_columns(table: Table) -> Table:
    columns = zip(table.headings, zip(*table.rows, strict=True), strict=True)
    return table.only(*(heading for heading, cells in columns if any(cells)))


def binding_table(optimum: Optimum, statement: Statement) -> Table:
    """A row for each requirement that the design only just meets."""
    clock, report, assessment = clock_of(optimum), optimum.report, optimum.assessment
    records: list[dict[str, Cell]] = []
    for each in optimum.binding:
        saving = ""
        if assessment is not None and _is_of_a_scenario(optimum, each):
            result, name = assessment[each.requirement], _limit_named(assessment, each)
            whose, what = each.requirement, ""
            limit = _scenario_limit(assessment, whose, name)[0]
            required = result.required if each.unit else None  # a threshold has no time
            prices = (p for p in optimum.prices if (p.scenario, p.limit) == (whose, name))
            saving = next((_saving(assessment, price, statement) for price in prices), "")
        else:
            assert report is not None
            whose, what, limit = each.unit, each.requirement, _unit_limit(report, each)
            required = getattr(contents_of(report).network[whose], what, None)
        time = Time("all time" if required == math.inf else clock.text(required), required)
        records.append(
            {
                "unit or scenario": Link(whose),
                "limit": limit,
                "requirement": what,
                "time": time,
                "saving": saving,
            }
        )
    return table_of("Binding", records, _MARGINAL if optimum.prices else "")


def _is_of_a_scenario(optimum: Optimum, binding: Binding) -> bool:
    return optimum.assessment is not None and binding.requirement in optimum.assessment


def _unit_limit(report: Report, binding: Binding) -> str:
    contents = contents_of(report).with_declared_units()
    for barrier in contents.network[binding.unit].barriers:
        if barrier.name == binding.barrier:
            return labelled_limit(contents, contents[binding.unit], barrier)
    return binding.barrier


def _limit_named(assessment: Assessment, binding: Binding) -> str:
    """The name that a `Price` and a `ScenarioResult` have for a binding limit."""
    limits = answers_of(assessment)[binding.requirement].question.plant.limits
    own = (n for n, b in limits.items() if (b.unit, b.name) == (binding.unit, binding.barrier))
    return next(own, binding.barrier)


def _scenario_limit(assessment: Assessment, scenario: str, name: str) -> tuple[str, Label]:
    """A limit or a threshold as people read it, and the label of what it limits."""
    question = answers_of(assessment)[scenario].question
    legend = question.legend.with_declared_units()
    if (threshold := question.thresholds.get(name)) is not None:
        return f"normal operation must not reach the {threshold.text(legend)}", Label()
    if (limit := question.plant.limits.get(name)) is None:
        return name, Label()
    return limit_text(limit, legend), legend.of(limit.variable)


def _saving(assessment: Assessment, price: Price, statement: Statement) -> str:
    """Per unit of the limit as it is shown, which need not be the model's."""
    label = _scenario_limit(assessment, price.scenario, price.limit)[1]
    per = label.difference(label.size).partition(" ")[2] or "unit"
    return f"{statement.label.amount(price.saving * label.size, 3)} per {per}"


def price_sentences(optimum: Optimum, statement: Statement) -> Iterator[str]:
    if (assessment := optimum.assessment) is None:
        return
    for price in optimum.prices:
        limit = _scenario_limit(assessment, price.scenario, price.limit)[0]
        saving = _saving(assessment, price, statement)
        yield f"{printable(price.scenario)}: easing {limit} would gain {saving}, at the margin."
    if optimum.prices and (slack := slack_sentence(optimum)):
        yield slack


def slack_sentence(optimum: Optimum) -> str:
    """Of the requirements that do not bind."""
    if not optimum.binding:
        return "No requirement binds: the bounds and the model's own constraints decide the design."
    binding = {each.requirement for each in optimum.binding}
    names = [repr(name) for name in optimum.assessment or () if name not in binding]
    return f"These do not bind, and so cost nothing at the margin: {listing(names, 8)}." * bool(
        names
    )
