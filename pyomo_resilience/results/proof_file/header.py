"""What every proof file begins with: its format, its version, its unit of time and its legend."""

from __future__ import annotations

import math
from dataclasses import asdict
from typing import Any

from pyomo_resilience.model.legend import TIME_UNITS, Label, Legend, TripTime

from .fields import Field, shortened

FORMAT = "pyomo-resilience-proof"
VERSION = 4  # Raise it whenever a released layout or check changes, and extend `migration`.


def write_header(time_unit: str, legend: Legend) -> dict[str, Any]:
    """There is no legend unless the user wrote tags or units."""
    header: dict[str, Any] = {"format": FORMAT, "version": VERSION, "time_unit": time_unit}
    if legend.is_stated:
        labels = {
            name: asdict(label) | {"remarks": shortened(label.remarks)}
            for name, label in legend.labels.items()
        }
        header["legend"] = {
            "plant": legend.plant,
            "labels": labels,
            "time_units": legend.time_units,
        }
    return header


def read_version(top: Field) -> int:
    is_ours = isinstance(top.raw, dict) and top.raw.get("format") == FORMAT
    top.require(is_ours, "this is not a proof that Report.save wrote")
    version = top["version"]
    version.require(version.whole() >= 1, "there is no such version")
    version.require(
        version.whole() <= VERSION,
        f"the file is in a newer format than {VERSION}, the last that this release reads. "
        "Upgrade pyomo-resilience",
    )
    return version.whole()


def is_assessment(top: Field) -> bool:
    """The file holds the scenarios of `assess`, and not the units of `analyze`."""
    return "scenarios" in top


def read_legend(top: Field) -> Legend:
    if "legend" not in top:
        return Legend()
    saved = top["legend"]
    time_units = saved["time_units"].texts()
    saved["time_units"].require(set(time_units) <= set(TIME_UNITS), "expected units of time")
    labels = {name: _label(entry) for name, entry in saved["labels"].items()}
    return Legend(saved["plant"].text(), labels, time_units, is_stated=True)


def _label(entry: Field) -> Label:
    size, zero = entry["size"].real(), entry["zero"].real()
    entry.require(1e-30 < size < 1e30 and abs(zero) < 1e30, "that is no unit of measure")
    return Label(
        entry["tag"].text(),
        entry["unit"].text(),
        size,
        zero,
        entry["declared"].text(),
        entry["remarks"].texts_by_key(),
        tuple(map(_trip, entry["trips"])),
    )


def _trip(entry: Field) -> TripTime:
    response = None if entry["response"].raw is None else entry["response"].real()
    entry.require(response is None or 0 <= response < math.inf, "that is no response time")
    return TripTime(entry["tag"].text(), response, entry["has_trip_point"].flag())
