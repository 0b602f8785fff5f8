"""A design as a `Document`: its own sections, and then its report's and its assessment's."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from pyomo_resilience.results.rendering.document import (
    Block,
    Bullets,
    Document,
    Paragraph,
    Picture,
    Pictures,
    Section,
    Table,
    bulleted,
)
from pyomo_resilience.results.review import cover
from pyomo_resilience.results.scenarios import documents as scenarios
from pyomo_resilience.results.scenarios.assessment import answers_of, review_of
from pyomo_resilience.results.units import documents as units
from pyomo_resilience.results.units.report import Report, contents_of

from . import tables
from .contents import Optimum, Statement, clock_of, proved_parts
from .cost_curve import CostCurve, assumed_by, curve_blocks

_UNITS, _SCENARIOS = "The units at this design", "The scenarios at this design"


def summary(optimum: Optimum, statement: Statement, most: int | None = None) -> Document:
    """It proves nothing more. With `most`, it shows only that many units and scenarios."""
    parts = [
        units.summary(contents_of(part), most)
        if isinstance(part, Report)
        else scenarios.summary([*answers_of(part).values()], most)
        for part in proved_parts(optimum)
    ]
    body = [
        tables.summary_table(optimum, statement),
        *bulleted("What each scenario costs", tables.price_sentences(optimum, statement)),
        *bulleted("The normal band has shrunk", _lost_bands(optimum)),
        *bulleted("The search", optimum.notes),
        *(block for part in parts for block in part.body),
    ]
    return _joined(optimum, parts, body)


def review(
    optimum: Optimum,
    statement: Statement,
    curve: CostCurve | str | None,
    plant: str | None,
    plots: int | None,
) -> Document:
    """For the page and the workbook.

    Args:
        curve: The cost curve, or why there is none, or None if it was not asked for.
        plots: How many units and scenarios to draw, or None for no picture at all.
    """
    parts = {}
    if optimum.report is not None:
        parts[_UNITS] = units.review(contents_of(optimum.report), plant, plots or 0)
    if optimum.assessment is not None:
        parts[_SCENARIOS] = review_of(optimum.assessment, plant, plots or 0)
    design = tables.design_table(optimum, statement)
    price = tables.price_table(optimum, statement)
    binding = tables.binding_table(optimum, statement)
    slack = tables.slack_sentence(optimum)
    costs = curve_blocks(curve) if isinstance(curve, CostCurve) else []
    notes = {
        "The normal band has shrunk": list(_lost_bands(optimum)),
        "The search": list(optimum.notes),
        "What the design assumes": assumed_by(optimum),
    }
    body: list[Block] = [
        *_section("Design", design),
        *_section("The price of safety", price),
        *_section("What binds", binding, slack),
        *_curve_section(curve, costs, is_drawn=plots is not None),
        *(block for title, texts in notes.items() for block in bulleted(title, texts)),
        *(Section(title, part.body) for title, part in parts.items()),
    ]
    notes["What binds"] = [slack] * bool(slack)
    notes["Cost against time"] = [t for b in costs if isinstance(b, Bullets) for t in b.items]
    sentences = [[title, text] for title, texts in notes.items() for text in texts]
    sheets = [
        tables.design_sheet(design, price),
        binding,
        *(block for block in costs if isinstance(block, Table)),
        Table("Notes", ["about", "note"], sentences),
        *_sheets(list(parts.values())),
    ]
    first, *others = (part.cover for part in parts.values() if part.cover is not None)
    facts = {**first.facts, "Solver": optimum.solver}
    if others:  # an assessment reads only what its scenarios need
        facts["Digest for the scenarios"] = others[0].facts["Model digest"]
    title = cover("Design", plant or clock_of(optimum).legend.plant, "").title
    return replace(
        _joined(optimum, list(parts.values()), body),
        cover=replace(first, title=title, facts=facts),
        sheets=sheets,
        time_unit=clock_of(optimum).unit,
    )


def _section(title: str, table: Table, sentence: str = "") -> list[Block]:
    body: list[Block] = [tables.without_empty_columns(table)] if table.rows else []
    body += [Paragraph(sentence)] * bool(sentence)
    return [Section(title, body)] if body else []


def _joined(optimum: Optimum, parts: Sequence[Document], body: Sequence[Block]) -> Document:
    """With the conclusions of the report and the assessment, the weaker first."""
    parts = sorted(parts, key=lambda part: part.verdict is not optimum.verdict)
    return Document(
        optimum.verdict,
        " ".join(part.conclusion for part in parts),
        body,
        tally=", ".join(part.tally for part in parts if part.tally),
        warning=" ".join(part.warning for part in parts if part.warning),
    )


def _lost_bands(optimum: Optimum) -> Iterator[str]:
    return (band.sentence(clock_of(optimum).unit) for band in optimum.lost_bands)


def _curve_section(
    curve: CostCurve | str | None, blocks: Sequence[Block], is_drawn: bool
) -> list[Block]:
    if curve is None:
        return []
    if isinstance(curve, str):
        blocks = [Paragraph(curve, is_aside=True)]
    elif is_drawn:
        from pyomo_resilience.results.rendering.svg import plain_style, svg_of  # slow to import

        with plain_style():
            caption = "The best design that was proved for each time. The table has the figures."
            blocks = [Pictures([Picture(svg_of(curve.plot()), caption)]), *blocks]
    return [Section("Cost against the required time", blocks)]


def _sheets(parts: Sequence[Document]) -> Iterator[Table]:
    """A report and an assessment both have sheets such as Limits, and titles must differ."""
    taken = set()
    for sheet in (sheet for part in parts for sheet in part.sheets if sheet.rows):
        yield replace(sheet, title=f"{sheet.title} of scenarios") if sheet.title in taken else sheet
        taken.add(sheet.title)
