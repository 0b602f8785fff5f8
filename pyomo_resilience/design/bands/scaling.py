"""The usual magnitudes in a block: for IDAES's scaling factors, and for a rescaled solve."""

from collections.abc import Iterator
from typing import Any

from pyomo.core import Constraint, Var

from pyomo_resilience.design.shared.points import within_bounds
from pyomo_resilience.design.shared.row_scaling import magnification

from .formulation import Formulation
from .index_constraints import row_sizes
from .proved_rates import ProvedRates
from .rate_constraints import RATES

_IN_UNITS_OF_H = (
    "fault",
    "in_band",
    "keeps_normal",
    "leaves_a_band",
    "proved_margins",
    "recovery",
    "side",
)


def stated_sizes(formulation: Formulation) -> Iterator[tuple[Any, float]]:
    """Yield the magnitudes of the index, the design and the variables with a stated range."""
    block, proved = formulation.block, formulation.prover.overall
    for key in block.barriers:
        yield from ((data, _size(data, proved)) for data in (block.d[key], block.eta[key]))
        yield block.tau[key], proved.fault_times[key[0]]
    for name, datas in formulation.design.items():
        size = abs(within_bounds(datas[0].value, *proved.ranges[name])) or 1.0
        yield from ((data, size) for data in datas)
    for each in (each for each in formulation.ranges if not each.is_a_bound):
        yield from ((y, each.size) for y in each.at.values() if y.is_variable_type())


def known_sizes(formulation: Formulation) -> Iterator[tuple[Any, float]]:
    for data in formulation.block.component_data_objects(Var, descend_into=False):
        if data.parent_component().local_name in (*RATES, "weight", "credit"):
            yield data, _size(data, formulation.proved)
    yield from stated_sizes(formulation)


def set_scaling_factors(block: Any, proved: ProvedRates) -> None:
    from idaes.core.util.scaling import get_scaling_factor, set_scaling_factor  # slow to import

    for part in block.component_data_objects((Var, Constraint), descend_into=False):
        if get_scaling_factor(part) is None:
            set_scaling_factor(part, 1 / _size(part, proved))


def _size(part: Any, proved: ProvedRates) -> float:
    """Return a variable's or a constraint's magnitude. The weights are of order one already."""
    name, index = part.parent_component().local_name, part.index()
    key = index[:2] if isinstance(index, tuple) else None
    if name in ("in_envelope", "in_input_range", "proved_designs"):
        return max(abs(end or 0.0) for end in (part.lb, part.ub)) or 1.0
    if key not in proved.rates:
        return 1.0
    if name in ("tau", "phi"):
        return part.value or proved.fault_times[key[0]]
    if name in ("d", "credit"):
        return proved.windows[key].reference
    if name in (*RATES, "eta"):
        return proved.size(key, "b" if name == "eta" else name)
    if name in ("fault_by_bands", "rides_out"):
        return proved.fault_times[key[0]] * magnification(proved.fault_times[key[0]])
    if name.endswith((*_IN_UNITS_OF_H, "invariance")):
        sizes = row_sizes(name, key, proved)
        return sizes[0] * magnification(*sizes)
    return 1.0
