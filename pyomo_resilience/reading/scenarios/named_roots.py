"""Tells which variables of a cubic equation of state start at the only root that can be meant.

Their equations do have other roots, such as two phases that are one and the same, so Newton's test
on their ranges could never pass.
"""

from pyomo_resilience.reading.extraction import idaes
from pyomo_resilience.reading.extraction.components.quantities import Quantity
from pyomo_resilience.reading.extraction.idaes.equilibrium import regime_of
from pyomo_resilience.reading.extraction.idaes.property_blocks import is_contents
from pyomo_resilience.reading.extraction.reader import Extraction


def is_singled_out(extraction: Extraction, quantity: Quantity) -> bool:
    if quantity in extraction.system.cubic_roots:  # a limit proves which root it is
        return True
    if (regime := regime_of(quantity.block)) is None or not regime.is_cubic:
        return False
    # A stream has one equilibrium with two distinct phases. Where a vessel may have a second,
    # `phases.azeotropes` has made an assumption.
    return is_contents(quantity.block) or not _follows_a_steady_reaction(extraction, quantity)


def _follows_a_steady_reaction(extraction: Extraction, quantity: Quantity) -> bool:
    """A reactor with no holdup may have several steady states."""
    source = {computed: equation for equation, computed in extraction.computes.items()}
    todo, seen = [quantity], {quantity}
    for each in todo:
        if each in source and not idaes.meaning(each).is_contents:
            fresh = source[each].quantities - seen - extraction.system.states
            seen |= fresh
            todo += fresh
    return any("reaction" in each.local_name and each in source for each in seen)
