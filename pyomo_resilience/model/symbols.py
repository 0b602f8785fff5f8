"""The names of the symbols that the package makes up, beside those of the model's variables.

Those that no report shows begin with a control character, so that none can be a variable's name.
Saved evidence holds some of them and depends on how they sort: a spelling must not change.
The prefix NUL also marks a function's `Call`, whose name goes on "<operation>:".
"""

from __future__ import annotations

_SENSOR_ERROR, _SUBEXPRESSION, _DERIVATIVE = "error of ", "subexpression ", "\1"

CONSERVED_SUM = "\0sum"  # a candidate invariant, while one of its states is solved for
DRAW = "\0draw"  # a loss from the holdups of a recycle, while its gain is worked out
TIME_SINCE_ACTION = "\0time since the action"  # a clock that is added as a state
CLOCK = "model time"  # a state, which reports show: the model's own time
HAS_FAILED = "\0has failed"  # an input: 0 before a failure's onset, and 1 after it
CLOCK_SPEED = "\0running"  # multiplies every rate: 1, until an event stops the plant with 0


def is_made_up(name: str) -> bool:
    """Whether the name is of a form that this module keeps for itself."""
    return name[:1] < " " or is_sensor_error(name)


def sensor_error(sensor: str) -> str:
    """The reading less the true value."""
    return _SENSOR_ERROR + sensor


def is_sensor_error(name: str) -> bool:
    return name.startswith(_SENSOR_ERROR)


def subexpression(digest: str) -> str:
    """A signal that stands for a bracket of a model that was read on its own graph."""
    return _SUBEXPRESSION + digest[:16]


def is_subexpression(name: str) -> bool:
    return name.startswith(_SUBEXPRESSION)


def derivative(name: str) -> str:
    """A variable's time derivative, while the model's index is being reduced."""
    return _DERIVATIVE + name


def differentiated(name: str) -> str | None:
    """The variable whose derivative this is. None if it is no derivative."""
    return name[1:] if name[0] == _DERIVATIVE else None


def watched(label: object) -> str:
    """An expression that a tube or a simulation is asked to report beside the states."""
    return f"\0 {label}"


def auxiliary(role: str, of: str) -> str:
    """A state or an input that `courses` adds for a ramp, an unknown constant or a profile."""
    return f"\7{role} of {of}"


# Bands


def rough_term(index: int) -> str:
    """Stands for a term that is not Lipschitz, and is free in that term's range."""
    return f"\1{index}"


# Tubes


def before_action(name: str) -> str:
    """What a free input does until a trip sets it."""
    return f"\1{name}"


def action_switch(index: int) -> str:
    """0 before one action of a trip, and 1 after it."""
    return f"\2{index}"


def unknown_amount(index: int) -> str:
    """Free in a range: a vote's noise, which conflicting action prevails, or whether one holds."""
    return f"\3{index}"


def has_acted(event: str) -> str:
    """An input that nothing reads but a premise: 0 until the event sets it to 1."""
    return f"\0acted {event}"


def premise(kind: str, *events: str) -> str:
    """The limit that proves a premise about these events."""
    return "\0".join(("", "premise", kind, *events))


def state_combination(index: int) -> str:
    """A linear combination of the states that a tube bounds beside them."""
    return f"\4{index}"


def rough_term_at_bound(index: int) -> str:
    """Stands for a term that is not Lipschitz just beyond a variable's bound."""
    return f"\6{index}"


def tighter_bound(name: str) -> str:
    """A second copy of a bound, which is relaxed by less than the first."""
    return f"\6{name}"


# Cycles


def deviation(name: str) -> str:
    """A symbol less the centre about which an expression is expanded."""
    return f"\5{name}"


def range_limit(state: str, side: str) -> str:
    """The "lower" or "upper" end of the range that a unit promises its neighbours, as a limit."""
    return f"\5{state}:{side}"
