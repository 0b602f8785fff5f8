"""Bisects for the room in simulation that a requirement needs before its proof succeeds."""

from dataclasses import dataclass

FIRST = 0.004  # the first share to try, which is enough where the proof is tight
_RISES = (0.04, 0.15, 0.25, 0.25, 0.31)
_FALLS = (0.015, 0.08, 0.3, 0.6)  # steps down, for an analysis with a better law than simulated
_FINEST = 0.002


@dataclass
class ShareBracket:
    """A bracket on the room to ask for, as a share of the most that any design has.

    The proof failed at `refused` and succeeded at `enough`. `share` is the next value to try.
    """

    share: float = FIRST
    may_fall: bool = True  # whether a proof may need less room than simulation shows
    refused: float | None = None
    enough: float | None = None
    steps: int = 0  # the steps taken to find both ends of the bracket

    def refuse(self, had: float) -> None:
        """Record a failed proof.

        `had` is the design's actual share, which may exceed that asked.
        """
        self.refused = max(self.share, had)
        if self.enough is not None and self.enough <= self.refused:
            self.enough = None

    def accept(self) -> None:
        self.enough = self.share

    def advance(self, is_binding: bool) -> bool:
        """Move to the next share to try, and return whether there is one."""
        if self.refused is not None and self.enough is not None:
            if self.enough - self.refused < _FINEST:
                before, self.share = self.share, self.enough
                return self.share != before
            self.share = (self.refused + self.enough) / 2
        elif self.refused is not None and self.refused < 1 and self.steps < len(_RISES):
            self.share, self.steps = min(self.refused + _RISES[self.steps], 1.0), self.steps + 1
        elif (
            self.enough == self.share and is_binding and self.may_fall and self.steps < len(_FALLS)
        ):
            self.share, self.steps = self.enough - _FALLS[self.steps], self.steps + 1
        else:
            return False
        return True
