"""Writes a proof file, always in the newest version."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pyomo_resilience.check.cycles.conclusions import CycleProofs, has_cycle
from pyomo_resilience.check.verdicts import Proofs
from pyomo_resilience.model.legend import Legend
from pyomo_resilience.model.unassessed import Unassessed
from pyomo_resilience.numerics.algebra.expression import Expr
from pyomo_resilience.search.scenarios.answer import Answer

from .claims import assessment_claims, report_claims
from .expressions import ExpressionWriter, write_ranges
from .header import write_header
from .plans import write_cycles, write_plan
from .plants import write_network, write_plant
from .scenarios import write_error, write_scenarios
from .sharing import SharingWriter, compact


def dumps(
    proved: Proofs | Sequence[Answer],
    legend: Legend | None = None,
    errors: Sequence[Unassessed] = (),
) -> str:
    """The file of a report's proofs and their legend, or of an assessment's answers.

    Each entry of each section has one line, so that two files can be compared line by line.
    """
    writer, sharing = ExpressionWriter(), SharingWriter()
    if isinstance(proved, Proofs):
        sections = write_header(proved.network.time_unit, legend or Legend())
        sections |= {"claims": report_claims(proved)} | _write_report(proved, writer)
    else:
        sections = write_header(proved[0].question.plant.time_unit, proved[0].question.legend)
        sections |= {"claims": assessment_claims(proved, errors)}
        sections |= {"errors": list(map(write_error, errors))} if errors else {}
        sections |= write_scenarios(proved, writer, sharing)
    text = _json_lines(sections | {"calls": writer.calls}, depth=2)
    return text.ljust(sharing.least_length) + "\n"


def _write_report(proofs: Proofs, writer: ExpressionWriter) -> dict[str, Any]:
    network, cycles = proofs.network, {}
    if isinstance(proofs, CycleProofs):
        network, cycles = proofs.stated, write_cycles(proofs.cycles, proofs.stated, writer)
    banded = {n: found for n, found in proofs.findings.items() if not has_cycle(proofs, n)}
    return {
        "method": proofs.method,
        "notes": network.notes,
        **write_network(network, writer),
        "plans": {name: write_plan(found.plan, writer) for name, found in banded.items()},
        **cycles,
        "range_evidence": proofs.range_evidence,
        "evidence": {name: found.evidence for name, found in proofs.findings.items()},
    }


def model_digest(proved: Proofs | Sequence[Answer]) -> str:
    """Of the model as it was read: not of what was searched for, nor of the scenarios' order."""
    writer = ExpressionWriter()
    if isinstance(proved, CycleProofs):
        starts = write_ranges(proved.stated.start)
        return _digest([write_network(proved.stated, writer), writer.calls, starts])
    if isinstance(proved, Proofs):
        return _digest([write_network(proved.network, writer), writer.calls])
    plants = (p for a in proved for p in (a.question.plant, *a.question.alternatives))
    distinct = {id(plant): plant for plant in plants}.values()
    return _digest(
        sorted({_digest(write_plant(replace(p, notes=()), _Digests())) for p in distinct})
    )


class _Digests(ExpressionWriter):
    """An expression keeps its digest, so those that many plants share cost nothing again."""

    def expr(self, expr: Expr) -> str:
        return expr.digest


def _digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


def _json_lines(item: Any, depth: int) -> str:
    if not depth or not item or not isinstance(item, dict | list):
        return compact(item)
    if isinstance(item, list):
        return "[\n" + ",\n".join(_json_lines(value, depth - 1) for value in item) + "\n]"
    entries = (
        f"{json.dumps(key)}: {_json_lines(value, depth - 1 + (key == 'claims' and depth == 2))}"
        for key, value in item.items()
    )
    return "{\n" + ",\n".join(entries) + "\n}"
