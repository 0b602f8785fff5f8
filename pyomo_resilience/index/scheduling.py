"""Proves every unit, here or on an executor."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor

from .case import Case
from .certify import Findings
from .planning import prove


def prove_all(
    cases: Mapping[str, Case], method: str, executor: Executor | None, advance: Callable[[], None]
) -> dict[str, Findings]:
    findings = {}
    results: Iterable[Findings]
    if executor is None:
        results = (prove(case, method) for case in cases.values())
    else:
        results = executor.map(prove, cases.values(), [method] * len(cases))
    for name, found in zip(cases, results, strict=True):
        findings[name] = found
        advance()
    return findings
