"""Lets `optimize` design a model that has a block for each period, or for each of its parts."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Constraint, Objective
from pyomo.core.expr import identify_variables

from pyomo_resilience.errors import ModelError, unwarned
from pyomo_resilience.reading.extraction.components.equations import resilience_blocks
from pyomo_resilience.wording import listing

from .bands.formulation import Formulation
from .block import ResilienceBlock, formulations_of, staleness_of
from .shared.model_edits import remove, switched_off


@contextmanager
def as_one_block(model: Any) -> Iterator[None]:
    """Within this context, one block on the whole model stands in for those of its periods.

    If the context ends normally, each of them takes its own part of that block's solution.
    """
    blocks = resilience_blocks(model)
    found = [formulations_of(block) for block in blocks]
    if len(blocks) < 2 and not any(bands and bands.has_moved for bands, _ in found):
        yield
        return
    periods = [bands for bands, tubes in found if bands is not None and tubes is None]
    if len(periods) < len(blocks):
        raise _refusal(blocks, "stand for scenarios or a start")
    if len({(block.regime, block.keep_normal) for block in blocks}) > 1:
        raise _refusal(blocks, "differ in regime or keep_normal")
    for stale in filter(None, map(staleness_of, blocks)):
        raise ModelError(stale)
    with switched_off(blocks):
        if _is_the_index_used(model, periods):
            raise _refusal(blocks, "have objectives, constraints or bounds of your own")
        design = [data for block in blocks for data in block.design]
        whole = ResilienceBlock(design, blocks[0].regime, keep_normal=blocks[0].keep_normal)
        name = unique_component_name(model, "all_periods")
        with unwarned():  # each period's block has warned already
            model.add_component(name, whole)
        try:
            yield
            for period in periods:
                period.take_solution(whole)
        finally:
            remove(model, [name])


def _is_the_index_used(model: Any, periods: list[Formulation]) -> bool:
    """Whether the user asks anything of the blocks' own variables. The blocks are switched off."""
    own = {id(data) for each in periods for part in each.own_variables() for data in part.values()}
    kinds = Constraint, Objective
    rows = list(model.component_data_objects(kinds, active=True))
    inside = (
        part.local_name not in each.written and part.active
        for each in periods
        for part in each.block.component_objects(kinds, descend_into=False)
    )
    return (
        any(inside)
        or not all(each.has_its_own_bounds() for each in periods)
        or any(id(data) in own for row in rows for data in identify_variables(row.expr))
    )


def _refusal(blocks: list[Any], why: str) -> ModelError:
    return ModelError(
        f"optimize cannot join ResilienceBlocks that {why}: {listing(b.name for b in blocks)}. "
        f"Deactivate them, and attach one to the whole of {blocks[0].model().name}."
    )
