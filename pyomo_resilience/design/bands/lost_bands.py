"""Finds what is still proved from a stated normal band, when the design has narrowed it."""

from collections.abc import Mapping
from dataclasses import replace

from pyomo_resilience.api.analysis import analyze_network
from pyomo_resilience.model.network import Network
from pyomo_resilience.results.designs.contents import LostBand

from .narrowed_bands import band_text, narrowed_units, with_implied_margins
from .proved_rates import Key


def lost_bands(stated: Network, margins: Mapping[Key, float]) -> tuple[LostBand, ...]:
    """Analyse each narrowed unit from its stated band.

    `stated` is the designed plant with the annotations' bands, and `margins` are the design's.
    """
    names, stated = narrowed_units(stated, margins), with_implied_margins(stated)
    if not names:
        return ()
    # The units that keep their bands are as they were proved, so their proofs are reused.
    network = stated.with_margins(
        {
            (name, b.name): margins[name, b.name]
            for name, unit in stated.items()
            for b in unit.barriers
            if b.margin is None or name not in names
        }
    )
    units = {name: replace(network[name], fault_time=None, recovery_time=None) for name in names}
    again = analyze_network(replace(network, units=network.units | units), with_remedies=False)
    designed = stated.with_margins(margins)
    return tuple(
        LostBand(
            name,
            band_text(network[name]),
            band_text(designed[name]),
            again[name].safety_time,
            stated[name].fault_time or 0.0,
        )
        for name in names
    )
