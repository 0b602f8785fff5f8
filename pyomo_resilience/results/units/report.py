"""What `analyze` returns."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

from pyomo_resilience.check.verdicts import Proofs, Verdict
from pyomo_resilience.model.legend import Legend
from pyomo_resilience.results.proof_file.claims import plain
from pyomo_resilience.results.rendering.csv_file import csv_text
from pyomo_resilience.results.rendering.files import write_atomically, written
from pyomo_resilience.results.rendering.progress import progress_bar
from pyomo_resilience.results.rendering.workbook import workbook_of
from pyomo_resilience.results.review import NOTEBOOK_ROWS, checked_plots
from pyomo_resilience.simulation.trajectory import Witness

from . import documents, tables
from .contents import Contents, UnitResult
from .narration import bracket, in_model_time


class Report(Mapping[str, UnitResult]):
    """A `UnitResult` for each annotated unit, by its name or by the block itself.

    `analyze` and `verify` make one. Print it for the table, the assumptions and the next step.

    Example:
        >>> import pyomo_resilience as pr
        >>> from pyomo_resilience.flowsheets import two_cstr
        >>> report = pr.analyze(two_cstr.annotated())
        >>> report, list(report), report.time_unit
        (<Report: CERTIFIED, 2 units>, ['r1', 'r2'], 'h')
    """

    def __init__(
        self,
        proofs: Proofs,
        witnesses: Mapping[str, Witness] | None = None,
        legend: Legend | None = None,
    ) -> None:
        self._proofs, self._contents = proofs, Contents(proofs, witnesses or {}, legend or Legend())

    @property
    def verdict(self) -> Verdict:
        """The weakest of the units' verdicts."""
        return self._contents.verdict

    @property
    def time_unit(self) -> str:
        """Such as "s" or "h". Empty if the model's time has no unit."""
        return self._contents.time_unit

    def __getitem__(self, unit: Any) -> UnitResult:
        return self._contents[getattr(unit, "name", unit)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._contents)

    def __len__(self) -> int:
        return len(self._contents)

    def __repr__(self) -> str:
        return f"<Report: {self.verdict}, {len(self)} unit{'s' * (len(self) != 1)}>"

    def __str__(self) -> str:
        from pyomo_resilience.results.rendering.terminal import terminal_text

        return terminal_text(documents.summary(self._contents))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the equations, the claims and their evidence as one JSON file for `verify`.

        Raises:
            CertificateError: It is past a limit of what `verify` reads, so nothing is written.
        """
        from pyomo_resilience.results.proof_file.saving import save_report

        save_report(path, self._proofs, self._contents.legend)

    def with_witnesses(self) -> Report:
        """The same report, with the quickest way out that a search finds for each unit.

        Raises:
            SoundnessError: A trajectory keeps every assumption, and beats a proved time.
        """
        from pyomo_resilience.simulation.units.witness_search import Witnesses

        search, found = Witnesses(self._proofs), {}
        names = [name for name, unit in self.items() if unit.barriers]
        with progress_bar("Searching", len(names)) as advance:
            for name in names:
                found[name] = search.of(name)
                advance()
        return Report(self._proofs, found, self._contents.legend)

    def to_html(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        plots: int = 4,
        plant: str | None = None,
    ) -> str:
        """The review document: one page that needs no network and no script.

        It is returned, and written to `path`.

        Args:
            path: The file to write, if any.
            plots: How many units to draw, weakest verdict and shortest safety time first.
            plant: Its name. Default: the model's.
        """
        from pyomo_resilience.results.rendering.page import page_html

        review = documents.review(self._contents, plant, checked_plots(plots, "units"))
        return written(path, page_html(review))

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """A row for each unit, for a spreadsheet. It is returned, and written to `path`."""
        return written(path, csv_text(tables.records(self._contents)))

    def to_excel(self, path: str | os.PathLike[str], *, plant: str | None = None) -> None:
        """Write what the page says as an xlsx workbook, in which text stays text."""
        write_atomically(path, workbook_of(documents.review(self._contents, plant)))

    def _repr_html_(self) -> str:
        from pyomo_resilience.results.rendering.page import cell_html

        return cell_html(documents.summary(self._contents, NOTEBOOK_ROWS))

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, which has no infinity: that is the text "inf" or "-inf"."""
        return {
            "verdict": self.verdict.name,
            "time_unit": self.time_unit,
            "units": {name: plain(self._unit_dict(unit)) for name, unit in self.items()},
            "notes": list(self._proofs.network.notes),
        }

    def _unit_dict(self, unit: UnitResult) -> dict[str, Any]:
        found, witness = asdict(replace(unit, witness=None)), unit.witness
        if witness is not None:
            found["witness"] = {
                "exit_time": witness.exit_time,
                "barrier": witness.barrier,
                "breaks": witness.breaks,
                "bracket": bracket(self._contents, unit, time_text=in_model_time),
            }
        return found


def proofs_of(report: Report) -> Proofs:
    return report._proofs


def contents_of(report: Report) -> Contents:
    return report._contents


def with_legend(report: Report, legend: Legend) -> Report:
    return Report(report._proofs, report._contents.witnesses, legend)
