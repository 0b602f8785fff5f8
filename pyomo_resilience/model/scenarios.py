"""What a user writes to ask a question: a Scenario."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, field, replace
from typing import Any

from pyomo_resilience.errors import ModelError

from .amounts import is_reversed
from .safeguards import Alarm, Relief, Safeguard, Trip, mapping_of, tagged


def _all_of(kind: type, given: Any, where: str) -> tuple[Any, ...]:
    members = tuple(given) if isinstance(given, Iterable) else () if given is None else (given,)
    if not all(type(member) is kind for member in members):
        raise ModelError(f"{where}: expected a list of {kind.__name__}, got {given!r}.")
    return members


def _tags(given: Any, where: str) -> tuple[str, ...]:
    tags = (given,) if isinstance(given, str) or not isinstance(given, Iterable) else tuple(given)
    if given is not None and not all(isinstance(tag, str) for tag in tags):
        raise ModelError(f"{where}: expected a list of tags in quotes, got {given!r}.")
    return () if given is None else tuple(sorted(set(tags)))


def _onset(given: Any, where: str) -> Any:
    if not isinstance(given, list | tuple):
        return given
    if len(given) != 2:
        raise ModelError(f"{where}: expected a time or (first, last), got {given!r}.")
    if is_reversed(*given):
        raise ModelError(f"{where}: {given!r} ends before it begins. Put the earlier time first.")
    return tuple(given)


@dataclass(frozen=True)
class Scenario:
    """A named failure, which begins in normal operation and lasts.

    A name is a full one without its time index, such as "fs.r1.outlet.temperature", or a pair
    (unit, key). Whatever is not named keeps its law, and an input with no law keeps its value.

    Args:
        name: What the results are called.
        causes: {name: value} for inputs, fixed variables and mutable parameters, annotated or not.
            A number is a step, and (lo, hi) is anything in that range at any time.
        sensors: {name: error}, in the same two forms. The error is added to the reading of every
            law, alarm and trip, and never reaches the physics or the limits.
        alarms: The alarms, after the first of which `response_time` is counted.
        trips: The trips. Their thresholds count for `response_time` too.
        reliefs: The relief valves and bursting discs.
        failed: The tags of the safeguards that do not act.
        onset: When the failure begins: a time or (first, last), from the model's first time point.
            The plant runs normally until then. Times and the horizon run from the failure.
        required: How long the plant must stay inside its limits. Default: the horizon.
        remarks: {heading: text} for the reports, such as a consequence. No proof reads them.

    Raises:
        ModelError: An argument is of the wrong kind, two safeguards have one tag, or the onset
            ends before it begins. `assess` checks the names, the numbers and `failed`.

    Example:
        >>> hijack = Scenario("Valve hijacked", causes={"reactor.valve": (0, 1)}, required=1800)
        >>> hijack.causes
        {'reactor.valve': (0, 1)}
    """

    name: str
    _: KW_ONLY
    causes: Mapping[Any, Any] = field(default_factory=dict, hash=False)
    sensors: Mapping[Any, Any] = field(default_factory=dict, hash=False)
    alarms: Sequence[Alarm] = ()
    trips: Sequence[Trip] = ()
    reliefs: Sequence[Relief] = ()
    failed: Sequence[str] = ()
    onset: Any = None
    required: Any = None
    remarks: Mapping[str, str] = field(default_factory=dict, compare=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise ModelError(f"A Scenario needs a name in quotes, and got {self.name!r}.")
        for argument, checked in (
            ("causes", mapping_of(self.causes, f"causes of {self.name!r}")),
            ("sensors", mapping_of(self.sensors, f"sensors of {self.name!r}")),
            ("alarms", _all_of(Alarm, self.alarms, f"alarms of {self.name!r}")),
            ("trips", _all_of(Trip, self.trips, f"trips of {self.name!r}")),
            ("reliefs", _all_of(Relief, self.reliefs, f"reliefs of {self.name!r}")),
            ("failed", _tags(self.failed, f"failed of {self.name!r}")),
            ("onset", _onset(self.onset, f"onset of {self.name!r}")),
        ):
            object.__setattr__(self, argument, checked)
        remarks = mapping_of(self.remarks, f"remarks of {self.name!r}")
        object.__setattr__(self, "remarks", {str(k): str(text) for k, text in remarks.items()})
        tagged(self.listed, f"Scenario {self.name!r}")

    @property
    def listed(self) -> tuple[Safeguard, ...]:
        """The alarms, the trips and the reliefs as they were written, failed or not."""
        return (*self.alarms, *self.trips, *self.reliefs)

    @property
    def safeguards(self) -> dict[str, Safeguard]:
        """Each safeguard by its tag, failed or not. One with no tag is given the default."""
        return tagged(self.listed, f"Scenario {self.name!r}")

    @property
    def working(self) -> dict[str, Safeguard]:
        """The safeguards that have not failed."""
        return {tag: each for tag, each in self.safeguards.items() if tag not in self.failed}

    def with_safeguards(self, safeguards: Iterable[Safeguard]) -> Scenario:
        """The same failure with these safeguards instead. Those that had failed still have."""
        given = list(safeguards)
        tags = tagged(given, f"Scenario {self.name!r}")
        return replace(
            self,
            alarms=[each for each in given if isinstance(each, Alarm)],
            trips=[each for each in given if isinstance(each, Trip)],
            reliefs=[each for each in given if isinstance(each, Relief)],
            failed=[tag for tag in self.failed if tag in tags],
        )


def scenario_data(scenario: Scenario) -> dict[str, Any]:
    """Plain data, with no key for the optional parts that are not stated."""

    def stated(data: dict[str, Any], always: Iterable[str]) -> dict[str, Any]:
        return {k: v for k, v in data.items() if k in always or v not in (None, (), {})}

    data = asdict(scenario)
    sides = ("above", "below")
    for kind, always in ("alarms", sides), ("trips", (*sides, "delay", "actions")), ("reliefs", ()):
        data[kind] = tuple(stated(each, always) for each in data[kind])
    return stated(data, ("causes", "sensors", "alarms", "trips", "required"))
