"""What `analyze` returns."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

from ..algebra.display import text
from ..algebra.expression import nearest
from ..index.certify import BarrierResult
from ..index.explain import describe
from ..index.interconnection import Index
from ..index.planning import band_text, normal_band
from ..index.proofs import Proofs
from ..index.verdicts import Verdict, carried
from .files import write_atomically


@dataclass(frozen=True)
class UnitResult:
    """Times are in the model's unit, and None where none could be proved."""

    name: str
    verdict: Verdict
    index: Index | None  # in the network
    barriers: dict[str, BarrierResult]
    normal: dict[str, tuple[float | None, float | None]]  # the band that was proved, by key
    safety_time: float | None  # no fault from the normal band reaches a limit sooner
    recovery_time: float | None  # the law restores the normal band within this
    binding: str | None  # the barrier that a fault reaches first
    controller: dict[str, str]  # each input's law, by key
    assumptions: tuple[str, ...]  # what the verdict rests on, other units' included
    reasons: tuple[str, ...]  # why it is not certified, and what would help
    notes: tuple[str, ...]


class Report(Mapping[str, UnitResult]):
    """A result for each annotated unit, by its name or by the block itself."""

    def __init__(self, proofs: Proofs) -> None:
        self._proofs = proofs
        findings = proofs.findings
        behind = {
            name: proofs.cases.units_behind(found.symbols) for name, found in findings.items()
        }
        self._verdicts = carried(findings, behind)
        self._units = {
            name: self._result(name) for name, unit in proofs.network.items() if unit.annotated
        }

    def _result(self, name: str) -> UnitResult:
        unit, found = self._proofs.network[name], self._proofs.findings[name]
        verdict, assumptions = self._verdicts[name]
        plan, notes = found.plan, []
        laws = {}
        for u in unit.inputs:
            if (law := plan.laws.get(u.symbol) if u.law is None else u.law) is not None:
                lo, hi = map(nearest, u.range)
                laws[u.key] = f"{text(law, name)}, clipped to ({lo:.7g}, {hi:.7g})"
                if u.law is None:
                    shown = f"{u.key} = {laws[u.key]}"
                    notes.append(f"The law is synthesised, and the plant must use it: {shown}.")
        if any(barrier.margin is None for barrier in unit.barriers):
            notes.append(f"The band was searched for: {band_text(unit, plan)}.")
        inner = self._proofs.conditions(name).h if plan.lags else {}
        notes += [
            f"The inputs act on {describe(barrier)} through a lag, so the times are for the inner "
            f"barrier {text(inner[barrier.name], name)} ≥ 0, which implies it."
            for barrier in unit.barriers
            if barrier.name in plan.lags
        ]
        barriers = found.barriers
        return UnitResult(
            name=name,
            verdict=verdict,
            index=found.index,
            barriers=dict(barriers),
            normal=normal_band(unit, plan),
            safety_time=found.safety_time,
            recovery_time=found.recovery_time,
            binding=min(barriers, key=lambda b: barriers[b].safety_time or 0.0, default=None),
            controller=laws,
            assumptions=assumptions,
            reasons=(*found.reasons, *plan.advice) if found.reasons else (),
            notes=(*notes, *found.notes, *(() if found.reasons else plan.advice)),
        )

    @property
    def verdict(self) -> Verdict:
        """The weakest of the units' verdicts."""
        return max((unit.verdict for unit in self._units.values()), key=list(Verdict).index)

    @property
    def time_unit(self) -> str:
        """Such as "s" or "h". Empty if the model's time has no unit."""
        return self._proofs.network.time_unit

    def __getitem__(self, unit: Any) -> UnitResult:
        return self._units[getattr(unit, "name", unit)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._units)

    def __len__(self) -> int:
        return len(self._units)

    def __repr__(self) -> str:
        return f"<Report: {self.verdict}, {len(self)} unit{'s' * (len(self) != 1)}>"

    def __str__(self) -> str:
        from .text import report_text

        return report_text(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the equations, the claims and their evidence as one JSON file for `verify`."""
        from ..certificate.writer import dumps

        write_atomically(path, dumps(self._proofs))

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, which has no infinity: that is the text "inf" or "-inf"."""
        return {
            "verdict": self.verdict.name,
            "time_unit": self.time_unit,
            "units": {name: _plain(asdict(unit)) for name, unit in self._units.items()},
            "notes": list(self._proofs.network.notes),
        }


def _plain(item: Any) -> Any:
    if isinstance(item, dict):
        return {key: _plain(value) for key, value in item.items()}
    if isinstance(item, tuple | list):
        return [_plain(value) for value in item]
    if isinstance(item, float) and not math.isfinite(item):
        return str(item)
    return item.name if isinstance(item, Verdict) else item
