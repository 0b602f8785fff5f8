"""Proved safety and recovery times for Pyomo and IDAES flowsheets."""

from .analysis import analyze
from .annotation.statement import annotate
from .design.block import ResilienceBlock
from .design.optimization import optimize
from .design.result import DesignResult
from .design.solvers import ensure_ipopt
from .errors import CertificateError, DesignError, ModelError, SoundnessError, WorkerError
from .extraction.reader import extract
from .index.interconnection import Index
from .index.verdicts import Verdict
from .network.plant import Network
from .report.results import Report, UnitResult
from .scenarios import simulate, trade_off, worst_fault
from .simulation.faults import Fault
from .simulation.trajectory import Trajectory, Witness
from .verification import verify

__all__ = [
    "CertificateError",
    "DesignError",
    "DesignResult",
    "Fault",
    "Index",
    "ModelError",
    "Network",
    "Report",
    "ResilienceBlock",
    "SoundnessError",
    "Trajectory",
    "UnitResult",
    "Verdict",
    "Witness",
    "WorkerError",
    "analyze",
    "annotate",
    "ensure_ipopt",
    "extract",
    "optimize",
    "simulate",
    "trade_off",
    "verify",
    "worst_fault",
]
