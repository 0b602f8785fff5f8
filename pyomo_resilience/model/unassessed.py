"""A scenario that an error has left with no proof, in a study that went on without it."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_resilience.errors import ModelError, SoundnessError

from .scenarios import Scenario

_LONGEST = 2000  # characters of a message


@dataclass(frozen=True)
class Unassessed:
    scenario: Scenario  # with full names, and floats in the model's units
    kind: str  # of the error: the name of its class
    message: str

    @classmethod
    def of(cls, scenario: Scenario, error: Exception) -> Unassessed:
        kind = ModelError if isinstance(error, ModelError) else type(error)
        message = str(error).removeprefix(f"Scenario {scenario.name!r}: ")
        message = message.replace("\0", "")  # which marks a function, and no proof file may hold
        return cls(scenario, kind.__name__, " ".join(message.split())[:_LONGEST])

    def __str__(self) -> str:
        return f"{self.kind}: {self.message}" if self.message else self.kind

    @property
    def is_bad_input(self) -> bool:
        """Otherwise the program or a worker has failed."""
        return self.kind == ModelError.__name__

    @property
    def is_unsound(self) -> bool:
        return self.kind == SoundnessError.__name__
