"""`pyomo-resilience demo`: a tour on the shipped plants."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from .analysis import analyze
from .index.verdicts import Verdict


def _plant(name: str) -> Any:
    return import_module(f"pyomo_resilience.flowsheets.{name}")


def _heading(title: str) -> None:
    print(f"\n{title}\n{'=' * len(title)}\n", flush=True)


def run_demo() -> Verdict:
    """Returns the weakest verdict."""
    verdicts = []
    for name, title in (
        ("two_cstr", "Two reactors in series, in plain Pyomo.DAE: a fault takes over the heaters"),
        ("saponification", "Stock IDAES CSTRs with the saponification packages"),
    ):
        _heading(title)
        report = analyze(_plant(name).annotated())
        print(report)
        verdicts.append(report.verdict)
    return max(verdicts, key=list(Verdict).index)
