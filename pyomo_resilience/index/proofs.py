"""Everything that was proved about a network: enough to report it, simulate it and save it."""

from __future__ import annotations

from dataclasses import dataclass

from ..network.plant import Network
from ..proof.obligation import Evidence
from .case import Cases
from .certify import Findings
from .conditions import Conditions


@dataclass(frozen=True)
class Proofs:
    cases: Cases
    method: str
    findings: dict[str, Findings]  # also for dynamic units that have no annotation
    range_evidence: dict[str, Evidence]

    @property
    def network(self) -> Network:
        return self.cases.network

    def conditions(self, unit: str) -> Conditions:
        """The unit with the laws and inner barriers that its proof chose."""
        plan = self.findings[unit].plan
        return Conditions(self.cases.case(unit), plan.laws, plan.lags)
