"""A unit's result in words: its limits and bands, its worst fault, and the next step."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

from flint import fmpq

from pyomo_resilience.check.cycles.conclusions import CycleProofs, has_cycle
from pyomo_resilience.check.verdicts import Verdict
from pyomo_resilience.model.legend import NONE, Label
from pyomo_resilience.model.network import narrowing
from pyomo_resilience.model.plant import Barrier
from pyomo_resilience.numerics.algebra.display import rounded, short_name, significant, text
from pyomo_resilience.numerics.algebra.expression import nearest
from pyomo_resilience.wording import listing

from .contents import Contents, UnitResult

_MOST_COURSES, _MOST_SWITCHES = 4, 2


def figure(number: float | None, *, up: bool) -> str:
    """Four digits, rounded to the safe side."""
    if number is None or math.isinf(number):
        return NONE if number is None else "∞" if number > 0 else "-∞"
    return rounded(number, up=up)


def delta_text(delta: float) -> str:
    """δ, rounded down. The last digits of its bound are noise, which would make -166.6 -166.7."""
    return figure(significant(delta, 12), up=False)


def time_text(report: Contents, time: float | None, *, up: bool) -> str:
    return report.legend.time(time, report.time_unit, up=up)


def in_model_time(report: Contents, time: float | None, *, up: bool) -> str:
    """A time in the model's own unit, for the files that programs read."""
    shown = figure(time, up=up)
    return shown if time is None or math.isinf(time) else f"{shown} {report.time_unit}".strip()


def bracket(report: Contents, result: UnitResult, time_text: Callable[..., str] = time_text) -> str:
    """The proved time and the witness's, rounded outward. The true time lies between them."""
    proved, witness = result.safety_time, result.witness
    if proved is None:
        first = "no time is proved safe"
    else:
        span = "any length of fault" if math.isinf(proved) else time_text(report, proved, up=False)
        first = f"proved safe for {span}"
    if witness is None:
        return first
    if witness.stopped_at is not None:
        stop = time_text(report, witness.stopped_at, up=False)
        return f"{first}; a simulation stopped early, at {stop}, so a failure may have been missed"
    if math.isinf(witness.exit_time):
        return f"{first}; no failure was found"
    broken = f", by breaking the assumed {listing(witness.breaks)}" if witness.breaks else ""
    return f"{first}; fails at {time_text(report, witness.exit_time, up=True)}{broken}"


def what_failed(report: Contents, result: UnitResult) -> str:
    """The inputs and disturbances of a unit's witness. Empty if it passes no limit."""
    witness, legend = result.witness, report.legend
    if witness is None or math.isinf(witness.exit_time):
        return ""
    courses = []
    for fault in sorted(witness.faults, key=lambda fault: fault.unit != result.name):
        whose = "" if fault.unit == result.name else f" of {fault.unit}"
        for key, steps in () if isinstance(fault.inputs, str) else fault.inputs.items():
            course = _steps_text(report, legend.of(key, fault.unit), steps)
            courses.append(f"{legend.name(key, fault.unit)}{whose} is held at {course}")
    courses += [
        f"{legend.name(name)} is at {_steps_text(report, legend.of(name), steps)}"
        for name, steps in witness.disturbances.items()
    ]
    if len(courses) > _MOST_COURSES:
        courses[_MOST_COURSES:] = [f"{len(courses) - _MOST_COURSES} more are moved too"]
    barriers = report.network[result.name].barriers
    crossed = [labelled_limit(report, result, b) for b in barriers if b.name == witness.barrier]
    return f"{'; '.join(courses) or 'Nothing fails'}. It passes the limit {listing(crossed)}."


def _steps_text(report: Contents, label: Label, steps: Any) -> str:
    shown = [label.amount(value, 5) for value in steps.values]
    later = [
        f"{shown[at]} from {time_text(report, steps.times[at], up=False)}"
        for at in range(1, len(shown))
        if shown[at] != shown[at - 1]
    ]
    if len(later) > _MOST_SWITCHES:
        later[_MOST_SWITCHES:] = [f"switches {len(later) - _MOST_SWITCHES} more times"]
    return ", then ".join([shown[0], *later])


def binding_barrier(report: Contents, result: UnitResult) -> Barrier | None:
    barriers = report.network[result.name].barriers
    return next((barrier for barrier in barriers if barrier.name == result.binding), None)


def limit_text(barrier: Barrier) -> str:
    return "h ≥ 0" if barrier.limit is None else str(barrier)


def labelled_limit(report: Contents, result: UnitResult, barrier: Barrier) -> str:
    if barrier.limit is None:
        return limit_text(barrier)
    return report.legend.limit(barrier.key, barrier.is_upper, nearest(barrier.limit), result.name)


def margin(report: Contents, result: UnitResult, barrier: Barrier) -> float:
    return nearest(report.proofs.findings[result.name].plan.levels[barrier.name].margin)


def _distinguishing_digits(report: Contents, result: UnitResult, key: str) -> int:
    """Enough digits to tell a band's ends from each other, and from the limits."""
    label, barriers = report.legend.of(key, result.name), report.network[result.name].barriers
    ends = [label.reading(end) for end in result.normal[key] if end is not None]
    limits = (b.limit for b in barriers if b.key == key and b.limit is not None)
    marks = sorted([*ends, *(label.reading(nearest(limit)) for limit in limits)])
    gap = min(above - below for below, above in pairwise(marks))
    return min(3 + round(math.log10(max(map(abs, ends)) / gap + 1)), 12) if gap > 0 else 12


def _band_text(report: Contents, result: UnitResult, barrier: Barrier) -> str:
    if barrier.limit is None:
        return f"h ≥ {rounded(margin(report, result, barrier), up=True, digits=7)}"
    label = report.legend.of(barrier.key, result.name)
    ends = result.normal[barrier.key]
    # A cycle's band encloses its normal set, so it is rounded outward. Any other band is the set
    # that the proof starts from, so it is rounded inward.
    is_outward = has_cycle(report.proofs, result.name)
    digits = _distinguishing_digits(report, result, barrier.key) if is_outward else 7
    lo, hi = (
        None if end is None else label.figure(end, digits, up=is_low != is_outward)
        for end, is_low in zip(ends, (True, False), strict=True)
    )
    return label.with_unit(
        f"≤ {hi}" if lo is None else f"≥ {lo}" if hi is None else f"{lo} to {hi}"
    )


def limit_and_band(report: Contents, result: UnitResult) -> tuple[str, str]:
    if (barrier := binding_barrier(report, result)) is None:
        return NONE, NONE
    return labelled_limit(report, result, barrier), _band_text(report, result, barrier)


def statement(report: Contents, result: UnitResult) -> list[str]:
    """What a unit's proof was given: a reviewer checks these against the plant."""
    network, name = report.network, result.name
    unit, legend = network[name], report.legend
    lines = [f"The barrier is h = {text(b.h, name)}." for b in unit.barriers if b.limit is None]
    for u in unit.inputs:
        law = f" Its law is {result.controller[u.key]}." if u.key in result.controller else ""
        can = "can" if u.can_fail else "cannot"
        ends = _range_text(legend.of(u.key, name), *u.range)
        lines.append(f"The input {legend.name(u.key, name)} {can} fail, and lies in {ends}.{law}")
    lines += [
        f"The envelope of {legend.name(span.key, name)} is "
        f"{_range_text(legend.of(span.key, name), span.lo, span.hi)}."
        for span in unit.envelope
        if span.stated and not has_cycle(report.proofs, name)
    ]
    if isinstance(proofs := report.proofs, CycleProofs) and name in proofs.loops:
        lines += [
            f"The start of {short_name(x, name)} is {_range_text(legend.of(x), *ends)}."
            for x, ends in proofs.loops[name].plant.start.items()
        ]
    lines += [
        f"The disturbance {short_name(symbol, name)} lies in "
        f"{_range_text(legend.of(symbol), *span)}."
        for symbol in sorted(network.closure(unit.symbols))
        if (span := network.disturbances.get(symbol))
    ]
    return lines


def _range_text(label: Label, lo: fmpq | None, hi: fmpq | None) -> str:
    least, most = (None if end is None else label.figure(nearest(end), 10) for end in (lo, hi))
    return label.with_unit(f"({least or '-∞'}, {most or '∞'})")


def synthesised_laws(result: UnitResult) -> str:
    return "; ".join(f"{key} = {result.controller[key]}" for key in result.synthesised)


def conclusion(report: Contents) -> str:
    names = listing(name for name, unit in report.items() if unit.synthesised)
    is_claimed = names and report.verdict is not Verdict.NOT_CERTIFIED
    proviso = f"This holds only if the plant uses the law synthesised for {names}. "
    return narrowing(report.network.notes) + proviso * bool(is_claimed) + _next_step(report)


def normal_operation(report: Contents) -> str:
    """The name of the set that the times run from. For a cycle it is only a part of the band."""
    if narrowing(report.network.notes):
        return "the designed band"
    is_cycle = any(has_cycle(report.proofs, name) for name in report)
    return "normal operation" if is_cycle else "the normal band"


def _next_step(report: Contents) -> str:
    names = listing(name for name, unit in report.items() if unit.verdict is report.verdict)
    normal = normal_operation(report)
    return {
        Verdict.CERTIFIED: (
            f"Every unit stays inside its limits, if each fault starts in {normal}, lasts "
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
