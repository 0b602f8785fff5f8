"""The parts of a safeguard in words, as the columns of a safety requirements specification."""

from __future__ import annotations

from pyomo_resilience.model.failure_text import action_text
from pyomo_resilience.model.legend import NONE
from pyomo_resilience.model.question import Question
from pyomo_resilience.model.safeguards import Safeguard

from .narration import time_text


def readings_text(safeguard: Safeguard, question: Question) -> str:
    names = ", ".join(map(question.legend.name, safeguard.names))
    return f"{safeguard.votes_needed} of {names}" if len(safeguard.names) > 1 else names


def set_point_text(safeguard: Safeguard, question: Question) -> str:
    label = question.legend.of(safeguard.names[0])
    levels = [
        f"{'≥' if side == 'above' else '≤'} {label.amount(level, 10)}"
        for side, level in safeguard.thresholds()
    ]
    if safeguard.release is not None:
        word = "reseats" if safeguard.kind == "relief" else "resets"
        levels.append(f"{word} at {label.amount(safeguard.release, 10)}")
    return ", ".join(levels)


def actions_text(safeguard: Safeguard, question: Question) -> str:
    legend, unit = question.legend, question.plant.time_unit
    return ", ".join(action_text(*each, legend, unit) for each in safeguard.actions.items()) or NONE


def delay_text(safeguard: Safeguard, question: Question) -> str:
    if safeguard.delay is None:
        return "not stated" if safeguard.actions else NONE
    return time_text(question, safeguard.delay, up=True) if safeguard.delay else "none"


def safeguard_text(safeguard: Safeguard, question: Question) -> str:
    reads = f"{readings_text(safeguard, question)} {set_point_text(safeguard, question)}"
    if not safeguard.actions:
        return f"[{reads}]"
    actions, delay = actions_text(safeguard, question), delay_text(safeguard, question)
    return f"[{reads}: {actions}, delay {delay}]"
