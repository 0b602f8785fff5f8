"""What the command prints and writes of a design."""

import argparse
import sys
from concurrent.futures import Executor
from contextlib import redirect_stdout
from functools import cached_property
from pathlib import Path
from typing import Any

from pyomo_resilience.design.result import DesignResult, files_of
from pyomo_resilience.results.designs.cost_curve import CostCurve

from .answers import Answered


class DesignOutputs:
    """A design with the answers that were asked for. It has the methods that `deliver` calls."""

    def __init__(
        self, result: DesignResult, args: argparse.Namespace, executor: Executor | None
    ) -> None:
        self._result, self._args, self._executor = result, args, executor
        self._answers = None if result.assessment is None else Answered(result.assessment, args)
        self.save = result.save

    @cached_property
    def _curve(self) -> CostCurve:
        with redirect_stdout(sys.stderr):  # what the user's rules print must not spoil the JSON
            return self._result.cost_curve(self._args.curve or None, executor=self._executor)

    def __str__(self) -> str:
        parts = [] if self._answers is None else self._answers.further_texts()
        if self._args.curve is not None:
            parts.append(f"Cost against the required time\n{self._curve}")
        if self._args.review and self._result.assessment is not None:
            parts.append(self._result.assessment.to_text())
        return "\n\n".join([*parts, str(self._result)])

    def to_dict(self) -> dict[str, Any]:
        data = self._result.to_dict()
        if self._answers is not None:
            data["assessment"] = self._answers.to_dict()
        if self._args.curve is not None:
            data["cost_curve"] = self._curve.to_dict()
        return data

    def to_html(self, path: Path, *, plant: str | None) -> None:
        self._result.to_html(path, curve=not self._args.no_curve and self._curve, plant=plant)

    def to_excel(self, path: Path, *, plant: str | None) -> None:
        self._result.to_excel(path, curve=not self._args.no_curve and self._curve, plant=plant)

    def to_csv(self, path: Path) -> None:
        for file, proved in files_of(self._result, path).items():
            proved.to_csv(file)
