"""What every rendering of a report says: the table's cells, and the next step."""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

from ..algebra.expression import nearest
from ..errors import listing
from ..index.explain import describe
from ..index.verdicts import Verdict
from .results import Report, UnitResult

NONE = "–"


def figure(number: float | None, *, up: bool) -> str:
    """Four digits, rounded to the safe side."""
    if number is None or math.isinf(number):
        return NONE if number is None else "∞" if number > 0 else "-∞"
    context = Context(prec=4, rounding=ROUND_CEILING if up else ROUND_FLOOR)
    return f"{float(context.create_decimal(Decimal(repr(number)))):.4g}"


def headings(report: Report) -> list[str]:
    unit = f" [{report.time_unit}]" if report.time_unit else ""
    times = [name + unit for name in ("safe for", "recovers in", "τ", "φ")]
    return ["unit", "verdict", "binding limit", "normal", *times]


def cells(report: Report, result: UnitResult) -> list[str]:
    limit = band = NONE
    for barrier in report._proofs.network[result.name].barriers:
        if barrier.name == result.binding:
            margin = report._proofs.findings[result.name].plan.levels[barrier.name].margin
            limit = describe(barrier) if barrier.limit is not None else "h ≥ 0"
            band = f"h ≥ {nearest(margin):.6g}"
            if barrier.limit is not None:
                lo, hi = result.normal[barrier.key]
                band = (
                    f"≤ {hi:.6g}"
                    if lo is None
                    else f"≥ {lo:.6g}"
                    if hi is None
                    else f"{lo:.6g} to {hi:.6g}"
                )
    index = result.index
    return [
        result.name,
        result.verdict.name,
        limit,
        band,
        figure(result.safety_time, up=False),
        figure(result.recovery_time, up=True),
        figure(None if index is None else index.tau, up=False),
        figure(None if index is None else index.phi, up=True),
    ]


def assumptions(report: Report) -> list[str]:
    """Each once, however many units inherit it."""
    return list(dict.fromkeys(text for unit in report.values() for text in unit.assumptions))


def conclusion(report: Report) -> str:
    names = listing(name for name, unit in report.items() if unit.verdict is report.verdict)
    return {
        Verdict.CERTIFIED: (
            "Every unit stays inside its limits, if each fault starts in the normal band, lasts "
            "no longer than the safe time, and is followed by the recovery time under the law."
        ),
        Verdict.CONDITIONAL: (
            f"The times for {names} hold only under the assumptions. Next: defend each one, or "
            "change the range that it names until it can be proved."
        ),
        Verdict.NOT_CERTIFIED: (
            f"There is no proof that {names} can meet what is required. Next: try the remedies "
            "listed, then analyse again."
        ),
    }[report.verdict]
