"""The figure of cost against the required time."""

import math
from collections.abc import Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from pyomo_resilience.check.verdicts import Verdict
from pyomo_resilience.simulation.plots import (
    AS_TEXT,
    LIMIT,
    LINE,
    NotebookFigure,
    label_text,
    with_unit,
)

from .contents import Clock, Optimum, Statement

_FAINT, _ASSUMED = "#555555", "#b07800"
_WIDE = 12  # the ratio of the longest time to the shortest beyond which the axis is logarithmic


def cost_figure(
    points: Sequence[tuple[float, Optimum | None]],
    present: float,
    of: str,
    statement: Statement,
    clock: Clock,
) -> Figure:
    """`points` are in order of time. That at `present` is the design, and `of` names the time."""
    design = dict(points)[present]
    assert design is not None
    finite = [(time, result) for time, result in points if time < math.inf]
    times = [time for time, _ in finite] or [1.0]
    shown = clock.legend.clock(times[len(times) // 2], clock.unit, keep_round=False)
    figure = NotebookFigure(figsize=(5.2, 3.5), layout="constrained")
    axes = figure.subplots()

    # Nothing is known between the points, so the line that leads the eye is faint.
    costs = [math.nan if result is None else result.objective for _, result in finite]
    axes.plot([shown.reading(time) for time, _ in finite], costs, color=LINE, linewidth=0.8)
    for verdict, colour in (Verdict.CERTIFIED, LINE), (Verdict.CONDITIONAL, _ASSUMED):
        if own := [
            (shown.reading(t), r.objective) for t, r in finite if r and r.verdict is verdict
        ]:
            axes.plot(*zip(*own, strict=True), "o", color=colour, label=verdict.name.lower())
    if present < math.inf:
        at = shown.reading(present), design.objective
        axes.plot(*at, "o", markersize=13, fillstyle="none", color=_FAINT, label="this design")
    else:
        axes.axhline(design.objective, color=LINE, linestyle=":", label="this design, for all time")
    if (free := design.unconstrained_objective) is not None:
        axes.axhline(free, color=_FAINT, linestyle="--", linewidth=1, label="without safety")
    for time in (time for time, result in finite if result is None):
        axes.axvline(shown.reading(time), color=LIMIT, linestyle=":", label="no design found")

    if times[-1] > _WIDE * times[0]:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_xlim(0, 1.06 * shown.reading(times[-1]))
    axes.margins(y=0.1)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set_xlabel(with_unit(of, shown.unit), **AS_TEXT)
    axes.set_ylabel(label_text(statement.label.titled(statement.objective)), **AS_TEXT)
    axes.spines[["top", "right"]].set_visible(False)
    handles, texts = axes.get_legend_handles_labels()
    entries = dict(zip(texts, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=3, frameon=False)
    return figure
