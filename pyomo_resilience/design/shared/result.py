"""The result's types, until their importers take them from `design.result`."""

from pyomo_resilience.design.result import Binding, DesignResult, LostBand

__all__ = ["Binding", "DesignResult", "LostBand"]
