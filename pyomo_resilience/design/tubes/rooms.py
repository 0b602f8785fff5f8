"""The names of a design's rooms. A room is 1 at the most, and below 0 its requirement is missed."""

Room = tuple[str, str, str]  # a unit or a scenario, a kind of requirement, and what it is on
# Of a unit, on a barrier or on "":
FAULT, RECOVERY, BAND, SETTLING = "fault_time", "recovery_time", "normal", "settling"
# Of a scenario, on a limit or on a threshold:
LIMIT, THRESHOLD = "limit", "threshold"
NONE = -1.0  # the room of a requirement that is badly missed, or cannot be measured
