"""The public names. The package loads them all when one of them is first used."""

from pyomo_resilience.api.analysis import analyze, clear_cache
from pyomo_resilience.api.assessment import assess, sweep
from pyomo_resilience.api.safeguards import layers, max_delay, set_point
from pyomo_resilience.api.simulation import simulate, trade_off, worst_fault
from pyomo_resilience.api.verification import verify
from pyomo_resilience.check.bands.formulas import Index
from pyomo_resilience.check.verdicts import Verdict
from pyomo_resilience.design.block import ResilienceBlock
from pyomo_resilience.design.optimization import optimize
from pyomo_resilience.design.result import DesignResult
from pyomo_resilience.design.shared.ipopt import ensure_ipopt
from pyomo_resilience.model.amounts import Ramp, Stuck
from pyomo_resilience.model.network import Network
from pyomo_resilience.model.safeguards import Alarm, Relief, Trip
from pyomo_resilience.model.scenarios import Scenario
from pyomo_resilience.reading.annotation.annotate import annotate
from pyomo_resilience.reading.extraction.reader import extract
from pyomo_resilience.reading.tables.importing import read_limits
from pyomo_resilience.results.scenarios.assessment import Assessment
from pyomo_resilience.results.scenarios.result import ScenarioResult
from pyomo_resilience.results.units.contents import UnitResult
from pyomo_resilience.results.units.report import Report
from pyomo_resilience.search.bands.tradeoff import TradeOff
from pyomo_resilience.search.scenarios.outcome import Outcome
from pyomo_resilience.simulation.faults import Fault
from pyomo_resilience.simulation.trajectory import Trajectory, Witness

from .errors import CertificateError, DesignError, ModelError, SoundnessError, WorkerError

__all__ = [
    "Alarm",
    "Assessment",
    "CertificateError",
    "DesignError",
    "DesignResult",
    "Fault",
    "Index",
    "ModelError",
    "Network",
    "Outcome",
    "Ramp",
    "Relief",
    "Report",
    "ResilienceBlock",
    "Scenario",
    "ScenarioResult",
    "SoundnessError",
    "Stuck",
    "TradeOff",
    "Trajectory",
    "Trip",
    "UnitResult",
    "Verdict",
    "Witness",
    "WorkerError",
    "analyze",
    "annotate",
    "assess",
    "clear_cache",
    "ensure_ipopt",
    "extract",
    "layers",
    "max_delay",
    "optimize",
    "read_limits",
    "set_point",
    "simulate",
    "sweep",
    "trade_off",
    "verify",
    "worst_fault",
]
