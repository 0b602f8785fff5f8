"""The trust-region loop that moves every design, whatever its rows come from.

Rows for the requirements are valid, or accurate, only near the design that they were written for.
So each step solves the model within a radius of the best design, under rows for that region. The
radius grows after a step that gains, and shrinks after one that does not.
"""

from collections.abc import Callable
from typing import TypeVar

Point = TypeVar("Point")
Rank = tuple[float, float]  # by how much the requirements are missed, and then the cost
_ROUNDS = 30


def descend(
    start: Point,
    step: Callable[[Point, float], Point | None],
    rank: Callable[[Point], Rank],
    radius: float,
    resized: Callable[[float, Point, Point | None], float | None],
) -> Point:
    """Return a local optimum, or else the nearest that it comes to meeting the requirements.

    `step` returns the design itself if no step is worth taking, and None if the solver fails.
    `resized` takes the radius, the centre and the step's result, and gives the next radius, or None
    to stop.
    """
    best = start
    for _ in range(_ROUNDS):
        if (found := step(best, radius)) is best:
            break
        centre, best = best, best if found is None else min(best, found, key=rank)
        if not (radius := resized(radius, centre, found) or 0.0):
            break
    return best
