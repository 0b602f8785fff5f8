"""Proved safety and recovery times for Pyomo and IDAES flowsheets."""

from .analysis import analyze
from .annotation.statement import annotate
from .errors import ModelError
from .extraction.reader import extract
from .index.interconnection import Index
from .index.verdicts import Verdict
from .network.plant import Network
from .report.results import Report, UnitResult

__all__ = [
    "Index",
    "ModelError",
    "Network",
    "Report",
    "UnitResult",
    "Verdict",
    "analyze",
    "annotate",
    "extract",
]
