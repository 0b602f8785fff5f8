"""The command's further questions about an assessment: its review, its peaks and its changes."""

import argparse
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from pyomo_resilience.errors import ModelError
from pyomo_resilience.results.proof_file.claims import plain
from pyomo_resilience.results.rendering.terminal import wrapped
from pyomo_resilience.results.scenarios.assessment import Assessment


class Answered:
    """An assessment and the answers that were asked for, to print as text or as JSON."""

    def __init__(self, study: Assessment, args: argparse.Namespace) -> None:
        self._study, self._args, self._has_review = study, args, args.review

    # These are found as it is printed, so that a bad name or file costs none of the other outputs.
    @cached_property
    def _peaks(self) -> dict[tuple[str, bool], dict[str, Any]]:
        study, args = self._study, self._args
        asked = [(name, False) for name in args.peak] + [(name, True) for name in args.lowest]
        return {
            (name, lowest): {key: result.peak(name, lowest) for key, result in study.items()}
            for name, lowest in asked
        }

    @cached_property
    def _changes(self) -> Any:
        return self._study.changes(self._args.changes) if self._args.changes else None

    def __str__(self) -> str:
        parts = self.further_texts()
        parts.append(self._study.to_text() if self._has_review else str(self._study))
        return "\n\n".join(parts)

    def further_texts(self) -> list[str]:
        """The peaks and the changes."""
        changes = [] if self._changes is None else [f"Changes\n{self._changes}"]
        return [*self._peak_texts(), *changes]

    def _peak_texts(self) -> Iterator[str]:
        for (name, lowest), peaks in self._peaks.items():
            lines = (wrapped(f"{key}: {peak}", "  - ", "    ") for key, peak in peaks.items())
            yield "\n".join([f"The {'least' if lowest else 'greatest'} {name}", *lines])

    def to_dict(self) -> dict[str, Any]:
        data = self._study.to_dict(review=self._has_review)
        for (name, lowest), peaks in self._peaks.items():
            for key, peak in peaks.items():
                own = data["scenarios"][key].setdefault("lowest" if lowest else "peaks", {})
                own[name] = plain(peak._asdict())
        return data if self._changes is None else data | {"changes": list(self._changes)}


def answered(result: Any, args: argparse.Namespace) -> Any:
    """What `assess` and `verify` print."""
    if isinstance(result, Assessment):
        return Answered(result, args)
    refuse_questions(args)
    return result


def refuse_questions(args: argparse.Namespace) -> None:
    """Where there is no scenario to ask them of."""
    if args.review or args.peak or args.lowest or args.changes:
        raise ModelError("--review, --peak, --lowest and --changes are for a proof of scenarios.")
