"""A block whose model has become part of another, as each period of a multi-period model does."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pyomo.core import ConcreteModel

from pyomo_resilience.errors import ModelError
from pyomo_resilience.reading.annotation.components import lineage
from pyomo_resilience.reading.extraction.components.equations import resilience_blocks
from pyomo_resilience.wording import listing


@dataclass(frozen=True)
class Home:
    """The model for which a block was built: its name, and how many levels above the block."""

    name: str
    depth: int

    @classmethod
    def of(cls, block: Any) -> "Home":
        return cls(block.model().name, len(list(lineage(block))) - 1)

    def _now(self, block: Any) -> Any:
        """Return that model if it is now a part of another, and otherwise None."""
        above = list(lineage(block))[self.depth :]
        return above[0] if len(above) > 1 else None

    def name_of(self, block: Any, unit: str) -> str:
        if (part := self._now(block)) is None:
            return unit
        return part.name if unit == self.name else f"{part.name}.{unit}"

    def alone(self, block: Any, held: Any) -> tuple[Any, Any]:
        """Return that model, or a copy of it where it has moved, and what `held` is in it."""
        if (part := self._now(block)) is None:
            return block.model(), held
        memo: dict[Any, Any] = {}
        model = ConcreteModel(self.name)
        model.transfer_attributes_from(part.clone(memo))
        return model, memo[id(held)]

    def has_moved(self, block: Any) -> bool:
        return self._now(block) is not None


@contextmanager
def naming_other_blocks(block: Any) -> Iterator[None]:
    """A block reads the whole model, in which another block's design looks like a free variable."""
    try:
        yield
    except ModelError as error:
        if not (others := [b.name for b in resilience_blocks(block.model()) if b is not block]):
            raise
        raise ModelError(
            f"{block.name} has to cover the whole of {block.model().name}, which already has "
            f"{listing(others)}. Attach one block with every design variable, or build each period "
            f"with its block as a model of its own, and add it afterwards. As it is: {error}"
        ) from None
