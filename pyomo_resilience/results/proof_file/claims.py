"""What a proof claims, as plain data, and whether two sets of claims agree."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from pyomo_resilience.check.cycles.conclusions import CycleProofs, lasting_time
from pyomo_resilience.check.verdicts import Proofs, Verdict, weakest
from pyomo_resilience.errors import CertificateError
from pyomo_resilience.model.unassessed import Unassessed
from pyomo_resilience.search.scenarios.answer import Answer

_ROUNDING = 1e-9
# Another machine may cut a box differently, and so prove a little more than the file claims.
_DRIFT = 1e-3
_MORE_IS_STRONGER = {"tau", "eta", "delta", "safety_time", "time_to_limit", "response_time"}
_LESS_IS_STRONGER = {"phi", "recovery_time"}


def plain(item: Any) -> Any:
    """JSON has no infinity, so it is written as the text "inf" or "-inf"."""
    if isinstance(item, dict):
        return {key: plain(value) for key, value in item.items()}
    if isinstance(item, tuple | list):
        return [plain(value) for value in item]
    if isinstance(item, Verdict):
        return item.name
    return str(item) if isinstance(item, float) and not math.isfinite(item) else item


def report_claims(proofs: Proofs) -> dict[str, Any]:
    units = {
        name: {
            "verdict": proofs.verdict(name),
            "assumptions": len(found.assumptions),
            "normal": found.plan.normal_band(proofs.network[name]),
            "index": found.index and asdict(found.index),
            "safety_time": found.safety_time,
            "recovery_time": found.recovery_time,
            "barriers": {key: asdict(result) for key, result in found.barriers.items()},
        }
        for name, found in proofs.findings.items()
    }
    if isinstance(proofs, CycleProofs):
        for name in proofs.cycles:
            units[name]["time_to_limit"] = lasting_time(proofs, name)
    overall = weakest(
        proofs.verdict(name) for name, unit in proofs.network.items() if unit.annotated
    )
    return plain({"units": units, "verdict": overall})


def assessment_claims(answers: Sequence[Answer], errors: Sequence[Unassessed]) -> dict[str, Any]:
    scenarios = {
        answer.question.scenario.name: {
            "verdict": answer.verdict,
            "outcome": answer.outcome.name,
            "time_to_limit": answer.time_to_limit,
            "limit": answer.limit,
            "response_time": answer.response_time,
        }
        for answer in answers
    }
    verdict = Verdict.NOT_CERTIFIED if errors else weakest(answer.verdict for answer in answers)
    unassessed = {error.scenario.name: {"verdict": Verdict.NOT_CERTIFIED} for error in errors}
    return plain({"scenarios": {**unassessed, **scenarios}, "verdict": verdict})


def compare(claimed: Any, proved: Any, path: tuple[str, ...] = ("claims",)) -> None:
    """Raise at the first claim that differs from what the evidence proves."""
    if isinstance(proved, dict) and isinstance(claimed, dict) and claimed.keys() == proved.keys():
        for key, value in proved.items():
            compare(claimed[key], value, (*path, key))
        return
    agrees = type(claimed) is not bool and claimed == proved
    if type(proved) is float and type(claimed) in (int, float) and abs(claimed) < 1e300:
        excess = (claimed - proved) / (abs(proved) or 1e-290)
        above = _DRIFT if path[-1] in _LESS_IS_STRONGER else _ROUNDING
        below = _DRIFT if path[-1] in _MORE_IS_STRONGER else _ROUNDING
        agrees = -below <= excess <= above
    if not agrees:
        raise CertificateError(
            f"{' / '.join(path)}: the file says {claimed!r:.80}, but its evidence gives "
            f"{proved!r:.80}"
        )
