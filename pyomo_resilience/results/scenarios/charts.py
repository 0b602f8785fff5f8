"""A scenario's figure: the proved tube and the witness, with the alarms, trips and limits."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyomo_resilience.check.scenarios.safeguards import check_scenario
from pyomo_resilience.check.tubes.forms import meet
from pyomo_resilience.model.legend import Label
from pyomo_resilience.model.question import without_errors
from pyomo_resilience.model.symbols import watched
from pyomo_resilience.numerics.algebra.expression import Expr, nearest
from pyomo_resilience.search.reach.short_steps import with_short_steps, zonotope_tubes
from pyomo_resilience.search.scenarios.answer import Answer
from pyomo_resilience.simulation.plots import (
    AS_TEXT,
    LIMIT,
    LINE,
    OTHER,
    NotebookFigure,
    label_text,
    with_unit,
)
from pyomo_resilience.simulation.scenarios.endless import with_an_end
from pyomo_resilience.simulation.scenarios.runs import Run, replay

_MOST_PANELS, _PAST_THE_END = 4, 1.02
_DRAWN_STEPS, _ALL_STEPS = 300, 6000  # added to one zonotope tube, and to all together
_TUBE, _ALARM, _RELIEF, _FAINT = "#a9c8ea", "#b07800", "#1b7f5c", "#555555"


def _panels(answer: Answer) -> dict[Expr, str]:
    """Each panel's quantity and its name: limits that are reached, then what thresholds read.

    Where there is no room for every reading, those that play no part in the scenario are left out.
    """
    plant = answer.question.plant
    names = [name for name in (answer.limit, answer.course.limit) if name] or [*plant.limits][:1]
    panels = {plant.limits[name].expr: plant.limits[name].variable for name in names}
    limited = {limit.expr: limit.variable for limit in plant.limits.values()}
    readings = {name: without_errors(reading) for name, reading in plant.readings.items()}
    if len({*panels, *readings.values()}) > _MOST_PANELS:
        readings = {name: readings[name] for name in _telling(answer, panels) if name in readings}
    for name, true in readings.items():
        panels.setdefault(true, limited.get(true, name))
    return dict(list(panels.items())[:_MOST_PANELS])


def _telling(answer: Answer, shown: Iterable[Expr]) -> Iterator[str]:
    """The readings that fire on the witness, fail, may fire, or are of the units shown already."""
    question, fired = answer.question, answer.course.fired
    plant, thresholds = question.plant, question.thresholds
    for name in sorted(fired, key=fired.__getitem__):
        yield from thresholds[name].switch.names
    yield from question.scenario.sensors
    for name in sorted(thresholds, key=answer.firing.__getitem__):
        if answer.firing[name][0] < answer.time_to_limit:
            yield from thresholds[name].switch.names

    def units_of(expr: Expr) -> set[str]:
        return {plant.unit_of[x] for x in plant.closure(expr.symbols) if x in plant.unit_of}

    units = {unit for expr in shown for unit in units_of(expr)}
    yield from (name for name, reading in plant.readings.items() if units_of(reading) & units)


def _tube(answer: Answer, watch: dict[str, Expr], end: float) -> tuple[Any, dict[str, Any]]:
    """The times and ranges of the proved tube, within those of one that takes shorter steps.

    Both are checked, so what they have in common holds the plant too.
    """
    problem, evidence = answer.question.problem(), answer.evidence
    proved, tubes = check_scenario(problem, evidence, watch).tube, [*zonotope_tubes(evidence)]
    steps = min(_DRAWN_STEPS, _ALL_STEPS // max(len(tubes), 1))
    if not tubes or steps < 2:
        return proved.times, proved.watched
    shorter = with_short_steps(evidence, np.linspace(0, end, steps + 1), to_the_end=True)
    finer = check_scenario(problem, shorter, watch).tube
    times = np.union1d(proved.times, finer.times[finer.times < proved.times[-1]])
    own, other = (np.searchsorted(tube.times, times[:-1], "right") - 1 for tube in (proved, finer))
    beyond = np.full((2, 1), np.nan)
    return times, {
        key: meet(proved.watched[key][:, own], np.hstack((finer.watched[key], beyond))[:, other])
        for key in watch
    }


def scenario_figure(answer: Answer, width: float = 7.5) -> Figure:
    question, panels = answer.question, _panels(answer)
    plant, problem = question.plant, question.problem()
    watch = {watched(at): expr for at, expr in enumerate(panels)}
    readings = {watched(f"reading {name}"): reading for name, reading in plant.readings.items()}
    run = replay(problem, answer.course, watch | readings)
    proved = answer.time_to_limit if answer.time_to_limit < math.inf else 0.0
    end = max(float(run.times[-1]), proved) or with_an_end(problem).horizon
    if end < question.required <= 3 * end:
        end = question.required
    times, ranges = _tube(answer, watch, end * _PAST_THE_END)

    clock = question.legend.clock(end, plant.time_unit, keep_round=False)
    at = clock.reading
    worst = "worst found" + ", may not be allowed" * bool(answer.departures)
    figure = NotebookFigure(figsize=(width, 1.5 + 2.1 * len(panels)), layout="constrained")
    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, key, (expr, name) in zip(column, watch, panels.items(), strict=True):
        label = question.legend.of(name)
        values = label.reading(run.values[key])
        lo, hi = (label.reading(np.repeat(side, 2)) for side in ranges[key])
        edges = at(np.repeat(np.minimum(times, end * _PAST_THE_END), 2)[1:-1])
        axes.fill_between(edges, lo, hi, color=_TUBE, linewidth=0, label="proved tube")
        axes.plot(at(run.times), values, color=LINE, linewidth=1.6, label=worst)
        if answer.course.halt:
            stop = at(answer.course.halt[0])
            axes.axvline(stop, color=LINE, linestyle=(0, (1, 3)), label="simulation stopped")
        marks = _limits(axes, answer, expr, run, key, clock, label)
        marks += _thresholds(axes, answer, expr, run, clock, label)
        _frame(axes, np.concatenate((values, marks)), np.append(lo, hi))
        if answer.time_to_limit < question.horizon:
            axes.axvline(at(answer.time_to_limit), color=_FAINT, linewidth=0.9, label="proved time")
        if question.scenario.required is not None and question.required <= end:
            axes.axvline(at(question.required), color=_FAINT, linestyle=":", label="required")
        axes.set_xlim(0, at(end) * _PAST_THE_END)
        axes.set_title(label_text(label.titled(name)), loc="left", fontsize=10, **AS_TEXT)
    figure.suptitle(label_text(question.scenario.name), fontsize=12, **AS_TEXT)
    column[-1].set_xlabel(with_unit("time", clock.unit), **AS_TEXT)
    entries = {
        text: handle
        for axes in column
        for handle, text in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _limits(
    axes: Axes, answer: Answer, expr: Expr, run: Run, key: str, clock: Label, label: Label
) -> list[float]:
    levels = []
    for name, limit in answer.question.plant.limits.items():
        if limit.expr == expr:
            levels.append(label.reading(nearest(limit.level)))
            axes.axhline(levels[-1], color=LIMIT, linestyle="--", linewidth=1.2, label="limit")
            if name == run.limit and math.isfinite(run.exit_time):
                point = clock.reading(run.exit_time), label.reading(run.values[key][-1])
                axes.plot(*point, "X", color=LIMIT, markersize=8)
    return levels


def _thresholds(
    axes: Axes, answer: Answer, expr: Expr, run: Run, clock: Label, label: Label
) -> list[float]:
    question, marks = answer.question, []
    for name, (switch, _, level) in question.thresholds.items():
        readings = {each: question.plant.readings[each] for each in switch.names}
        readings = {each: r for each, r in readings.items() if without_errors(r) == expr}
        if not readings:
            continue
        level = label.reading(level)
        colour = {"alarm": _ALARM, "trip": OTHER, "relief": _RELIEF}[switch.kind]
        axes.axhline(level, color=colour, linestyle="-.", linewidth=1.1, label=switch.kind)
        marks.append(level)
        if run.fired.get(name, -1.0) >= 0:  # it may have fired before the onset
            time = clock.reading(run.fired[name])
            axes.plot(time, level, "o", color=colour, markersize=6, clip_on=False)
        for each in (each for each, r in readings.items() if r != expr and switch.kind != "relief"):
            values = label.reading(run.values[watched(f"reading {each}")])
            axes.plot(clock.reading(run.times), values, color=LINE, linestyle=":", label="as read")
            marks += [np.nanmin(values), np.nanmax(values)]
    return marks


def _frame(axes: Axes, shown: Any, tube: Any) -> None:
    """Scale the axis to `shown`. A tube that blows up is cut off, or it would flatten the rest."""
    if (shown := shown[np.isfinite(shown)]).size:
        span = float(np.ptp(shown)) or float(abs(shown[0])) / 10 or 1.0
        near = np.clip(tube[np.isfinite(tube)], shown.min() - span, shown.max() + span)
        both = np.append(shown, near)
        axes.set_ylim(both.min() - 0.07 * span, both.max() + 0.07 * span)
    axes.locator_params("x", nbins=6)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.spines[["top", "right"]].set_visible(False)
