"""Adapters for control volumes. A steady one gets holdups from its volume, or from `holdup=`."""

from collections.abc import Iterator
from math import isclose
from typing import Any

from pyomo.core import Expression, Var, value

from pyomo_resilience.reading.annotation.components import is_a
from pyomo_resilience.reading.annotation.expressions import data_in
from pyomo_resilience.reading.annotation.holdups import WELL_MIXED, holdup_stated_for
from pyomo_resilience.reading.annotation.measures.dimensions import measure_of
from pyomo_resilience.reading.extraction.components.external_functions import (
    GREATEST,
    LEAST,
    external_calls,
    unreadable,
)
from pyomo_resilience.reading.extraction.components.quantities import Quantity
from pyomo_resilience.reading.extraction.components.side_effects import quietly
from pyomo_resilience.wording import first_line

from .equilibrium import held_phase, regime_of, rows_of
from .interface import Holdup, Meaning, Rank
from .inventories import ENERGY, as_stated, by_density, outflow
from .property_blocks import StateBlock
from .unit_models import ProcessBlock

HELD_VOLUME = "volume_of_the_held_phase"


def is_a_size(variable: Any) -> bool:
    """Whether it is a length, an area or a volume, by its units or else by its name."""
    if (measure := measure_of(variable)) is None:
        return variable.parent_component().local_name in ("length", "width", "area", "volume")
    return dict(measure.dimension) in ({"[length]": n} for n in (1, 2, 3))


def steady_holdups(block: Any, holdups: Iterator[Holdup], remedy: str) -> list[Holdup] | str:
    """Return the holdups as a list, or an error message if the package cannot give them."""
    try:
        with quietly():
            return list(holdups)
    except Exception as error:  # a property package may raise anything
        return (
            f"The dynamics of {block.name} need its property package's material and energy "
            f"density terms, which failed ({type(error).__name__}: {first_line(error)}). "
            f"{remedy or 'Define'} get_material_density_terms and get_energy_density_terms, and "
            "the properties they use."
        )


def _compiled_property(contents: Any) -> str | None:
    """Name the function that a Helmholtz package computes with, which no other remedy removes."""
    parts = [contents.component("temperature"), *contents.component_objects(Expression)]
    for data in (data for part in parts if part is not None for data in part.values()):
        for operator in external_calls(data):
            if operator not in ("cbrt", LEAST, GREATEST):
                return unreadable(data.name, operator)
    return None


def state_held_volumes(volumes: list[Any], written: list[Any]) -> None:
    """Add an Expression for the held phase's volume, where the model sets its `phase_fraction`.

    Any other vessel is taken to be full. `written` are the blocks that hold the user's constraints.
    """
    shared = [v for v in volumes if isinstance(v.component("phase_fraction"), Var)]
    used = {
        id(data)
        for block in (written if shared else ())
        for row in rows_of(block)
        for data in data_in(row.body)
    }
    for block in shared:
        time, shares = block.flowsheet().time, block.phase_fraction
        phase = held_phase(block.properties_out[time.first()])
        if phase is not None and any(s.fixed or id(s) in used for s in shares.values()):
            held = {t: block.volume[t] * shares[t, phase] for t in time}
            block.add_component(HELD_VOLUME, Expression(time, initialize=held))


class AnyControlVolume(ProcessBlock):
    kind, is_internal = "ControlVolumeBlockData", True

    def time_unit(self, block: Any) -> Any:
        return block.config.property_package.get_metadata().default_units.TIME

    def holdups(self, block: Any) -> list[Holdup] | str:
        if problem := StateBlock().refusal(self._contents(block)) or self._unknown_contents(block):
            return _compiled_property(self._contents(block)) or problem
        if problem := self.without_holdups(block):
            return problem
        holdups = self._holdups(block, list(block.flowsheet().time))
        return steady_holdups(block, holdups, self._instead_of_density_terms(block))

    def without_holdups(self, block: Any) -> str | None:
        unit, remedy = block.parent_block(), "Put the limits on a vessel that it feeds."
        if is_a(unit, "FeedFlashData"):
            return f"{unit.name} is a feed, whose state is given, so it has no dynamics. {remedy}"
        if unit.component("properties_isentropic") is not None:
            return (
                f"{unit.name} is isentropic, and IDAES works out its work from its outflow. With a "
                "holdup that differs from its inflow, and the dynamics would depend on where "
                f"enthalpy is taken as zero. {remedy}"
            )
        if block.component("element_balances") is None:
            return None
        if "material_balance_type" in getattr(unit, "config", ()):
            remedy = "Build it with material_balance_type=MaterialBalanceType.componentTotal."
        return (
            f"{block.name} has element balances, which do not say how fast each component builds "
            f"up. {remedy}"
        )

    def _unknown_contents(self, block: Any) -> str | None:
        if len(phases := self._contents(block).phase_list) < 2:
            return None
        return (
            f"{block.name} has the phases {', '.join(phases)}, and how much of each it holds is "
            "not known. Use a property package with one phase there."
        )

    def _instead_of_density_terms(self, block: Any) -> str:
        return ""

    def _contents(self, block: Any) -> Any:
        raise NotImplementedError

    def _holdups(self, block: Any, times: list[Any]) -> Iterator[Holdup]:
        raise NotImplementedError


class WellMixedVolume(AnyControlVolume):
    kind = WELL_MIXED

    def meaning(self, quantity: Quantity) -> Meaning:
        rank = Rank.VOLUME if quantity.local_name == "volume" else None
        is_contents = quantity.block.component("volume") is not None
        return Meaning(is_contents=is_contents, coordinate_rank=rank, is_scale=rank is not None)

    def sizes(self, block: Any) -> list[Any]:
        holders = block.parent_block(), block
        own = (v for each in holders for v in each.component_objects(Var, descend_into=False))
        return [v for v in own if not v.is_indexed() and is_a_size(v)]

    def has_hidden_dynamics(self, block: Any, annotated: set[int]) -> bool:
        """In a dynamic flowsheet, a steady unit is taken to have no lag unless it is annotated."""
        if holdup_stated_for(block) is not None:
            return True
        if block.config.dynamic or block.component("volume") is None:
            return False
        return not block.flowsheet().config.dynamic or id(block.parent_block()) in annotated

    def _unknown_contents(self, block: Any) -> str | None:
        contents, stated = self._contents(block), holdup_stated_for(block)
        if held_phase(contents) is None:
            problem, unit = super()._unknown_contents(block), block.parent_block().name
            return f"{problem} Or state the one that it holds, with annotate({unit}, phase=...)."
        regime, volume = regime_of(contents), block.component("volume")
        if regime is not None and regime.absent is None:
            if stated is not None:
                return None
            return (
                f"{block.name} holds liquid and vapour, and its volume does not say how much is "
                f"liquid. State that with annotate({block.parent_block().name}, holdup=...)."
            )
        if stated is not None and stated.kind == "VOLUME" and volume is not None:
            for when, size in stated.at.items():
                number = value(size, exception=False) or 0.0
                if volume[when].fixed and not isclose(volume[when].value or 0.0, number):
                    return (
                        f"{volume.name} is fixed at {volume[when].value}, and holdup= states "
                        f"{stated}. Leave holdup out, or make the two agree."
                    )
        return None

    def _instead_of_density_terms(self, block: Any) -> str:
        return (
            f"State what it holds with annotate({block.parent_block().name}, holdup=...), in mol "
            "or kg as the package counts its flows. Or define"
        )

    def _contents(self, block: Any) -> Any:
        return block.properties_out[block.flowsheet().time.first()]

    def _holdups(self, block: Any, times: list[Any]) -> Iterator[Holdup]:
        """Yield the holdups of the held phase. A gas that does not dissolve has none."""
        contents, first, stated = block.properties_out, times[0], holdup_stated_for(block)
        phase = str(held_phase(contents[first]))
        balances = {
            index[-1]: balance
            for (when, *index), balance in (block.component("material_balances") or {}).items()
            if when == first and index[:-1] in ([], [phase])
            if (phase, index[-1]) in contents.phase_component_set
        }
        if (energy := block.component("enthalpy_balances")) is not None:
            balances[ENERGY] = energy[first]
        volume = block.component(HELD_VOLUME) or block.component("volume")
        held = {
            t: by_density(contents[t], phase, volume[t], list(balances))
            if stated is None
            else as_stated(contents[t], phase, stated, t, list(balances))
            for t in times
        }
        for key, balance in balances.items():
            at = {t: held[t][key] for t in times}
            yield Holdup(block, balance, outflow(contents[first], phase, key), at)
