"""The bounds that the reading adds so that flows go the stated way, and what is said of them.

Their names tell them from the user's bounds, so a spelling must not change.
"""

FLOW = "the flow through "  # then a state block. It must not be negative
RECYCLE = "the margin of the recycle through "  # then a vessel. It is positive for a gain below 1

_BREAK_THE_LOOP = (
    "Give another unit of the loop a holdup that can vary, such as a gas vessel behind a valve or "
    "a tank with a level, or recycle less, or cut the recycle by listing an inlet's members under "
    "disturbances."
)


def is_of_a_flow(bound: str) -> bool:
    return bound.startswith((FLOW, RECYCLE))


def past_the_pole(bound: str) -> str:
    """Why nothing is proved where a recycle's margin may be negative."""
    return (
        f"the gain of the recycle through {bound.removeprefix(RECYCLE)} may be 1 or more. At "
        "constant pressure and holdup a vessel's outflow follows its inflow at once, so the flow "
        "around that loop has a pole, past which the equations are not the plant's. "
        f"{_BREAK_THE_LOOP}"
    )


def flow_assumption(bound: str, doubt: str) -> str:
    """`doubt` says where the bound is not proved, such as "after 3 s"."""
    if bound.startswith(RECYCLE):
        return f"It is assumed that a recycle has no pole, but {doubt} {past_the_pole(bound)}"
    return (
        f"{bound[0].upper()}{bound[1:]} is assumed not to run backwards, which it may {doubt}. The "
        "balances hold only while it goes the stated way. It reverses where a vessel's contents "
        "shrink faster than they are fed, or where a draw exceeds its supply. Keep some feed, let "
        "the vessel's pressure or level vary, or write a check valve into the flow's equation."
    )
