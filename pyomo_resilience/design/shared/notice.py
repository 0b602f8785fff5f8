"""Lets a block speak to a user who calls a solver directly. Pyomo has no hook for that."""

from typing import Any

from pyomo.core.base.param import ScalarParam

from pyomo_resilience.errors import ModelError, warn
from pyomo_resilience.reading.annotation.components import lineage


class OnSolve(ScalarParam):
    """The number 1, for a row of the block. It calls `tell` when a solver's interface reads it."""

    def tell(self, block: Any) -> None:
        """Raise or warn, if there is a reason to."""
        raise NotImplementedError

    def __call__(self, exception: Any = True) -> float:
        block = self.parent_block()
        # A persistent solver reads every Param, even those of a block that is switched off.
        is_used = block is not None and all(each.active for each in lineage(block))
        if exception and is_used and self._constructed:
            self.tell(block)
        return 1.0

    @property
    def value(self) -> float:
        """Never raises, so that the model can be saved and printed in any state."""
        return 1.0

    @value.setter
    def value(self, number: float) -> None:
        pass


class Notice(OnSolve):
    """Says what the block's rows do not stand for, as a refusal or as a warning."""

    text: str
    is_refusal: bool

    def tell(self, block: Any) -> None:
        if self.is_refusal:
            raise ModelError(
                f"{block.name} cannot be given to a solver: {self.text} Call pyomo_resilience."
                f"optimize(model). To solve without safety, call {block.name}.deactivate()."
            )
        warn(self.text)
