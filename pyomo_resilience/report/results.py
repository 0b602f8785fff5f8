"""What `analyze` returns."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from ..algebra.display import text
from ..algebra.expression import nearest
from ..certificate.claims import plain
from ..certificate.writer import dumps
from ..index.certify import BarrierResult
from ..index.explain import describe
from ..index.interconnection import Index
from ..index.planning import band_text, normal_band
from ..index.proofs import Proofs
from ..index.verdicts import Verdict, weakest
from ..simulation.trajectory import Witness
from .files import write_atomically
from .progress import progress_bar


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
    witness: Witness | None = field(default=None, compare=False)  # None unless searched for


class Report(Mapping[str, UnitResult]):
    """A result for each annotated unit, by its name or by the block itself."""

    def __init__(self, proofs: Proofs, witnesses: Mapping[str, Witness] | None = None) -> None:
        self._proofs, self._witnesses = proofs, dict(witnesses or {})
        self._verdicts = proofs.verdicts()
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
            witness=self._witnesses.get(name),
        )

    @property
    def verdict(self) -> Verdict:
        """The weakest of the units' verdicts."""
        return weakest(unit.verdict for unit in self._units.values())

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
        write_atomically(path, dumps(self._proofs))

    def with_witnesses(self) -> Report:
        """The same report, with the quickest way out that a search finds for each unit.

        Raises:
            SoundnessError: A trajectory keeps every assumption, and beats a proved time.
        """
        from ..simulation.witnesses import Witnesses

        search, found = Witnesses(self._proofs), {}
        names = [name for name, unit in self._units.items() if unit.barriers]
        with progress_bar("Searching", len(names)) as advance:
            for name in names:
                found[name] = search.of(name)
                advance()
        return Report(self._proofs, found)

    def to_html(self, path: str | os.PathLike[str] | None = None, *, plots: int = 4) -> str:
        """One page that needs no network and no script. It is returned, and written to `path`.

        Args:
            path: The file to write, if any.
            plots: How many units to draw, weakest verdict and shortest safety time first.
        """
        from .page import page

        return _written(path, page(self, plots))

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """A row for each unit, for a spreadsheet. It is returned, and written to `path`."""
        from .spreadsheet import csv_text

        return _written(path, csv_text(self))

    def _repr_html_(self) -> str:
        from .page import notebook_cell

        return notebook_cell(self)

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, which has no infinity: that is the text "inf" or "-inf"."""
        return {
            "verdict": self.verdict.name,
            "time_unit": self.time_unit,
            "units": {name: plain(self._unit_dict(unit)) for name, unit in self._units.items()},
            "notes": list(self._proofs.network.notes),
        }

    def _unit_dict(self, unit: UnitResult) -> dict[str, Any]:
        from .summary import bracket

        found, witness = asdict(replace(unit, witness=None)), unit.witness
        if witness is not None:
            found["witness"] = {
                "exit_time": witness.exit_time,
                "barrier": witness.barrier,
                "breaks": witness.breaks,
                "bracket": bracket(self, unit),
            }
        return found


def _written(path: str | os.PathLike[str] | None, text: str) -> str:
    if path is not None:
        write_atomically(path, text)
    return text
