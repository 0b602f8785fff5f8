"""Finds as wide a region around a certified design as a little work can prove."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_resilience.design.tubes.cells import Cells
from pyomo_resilience.design.tubes.cover import Cover
from pyomo_resilience.design.tubes.region import NoRows, Region
from pyomo_resilience.design.tubes.requirements import Requirements
from pyomo_resilience.design.tubes.rooms import LIMIT, Room
from pyomo_resilience.design.tubes.symbolic import SymbolicReading
from pyomo_resilience.model.question import Question
from pyomo_resilience.search.scenarios.answer import Answer

from .fitting import Fitting
from .simulation import SimulatedSearch
from .space import DesignPoint, DesignSpace

_log = logging.getLogger(__name__)
_REACH, _REACH_OF_MANY, _AROUND_ANCHORS = 0.15, 0.03, 0.05  # along each axis
_FITS = 4
_KEPT = 0.3  # the share of its wanted room that a cell must keep in simulation
_MORE = 0.01, 0.03, 0.1, 0.3  # further room to ask for, until the parameters' ranges are proved


class ProvedRegion(NamedTuple):
    region: Region
    assumptions: tuple[str, ...]


class RegionSearch:
    """`answers` prove the scenarios at the centre, and `wanted` are the rooms that it was given."""

    def __init__(
        self,
        space: DesignSpace,
        requirements: Requirements,
        search: SimulatedSearch,
        centre: DesignPoint,
        answers: Sequence[Answer],
    ) -> None:
        self._space, self._requirements, self._search = space, requirements, search
        self._fitting, self._answers = Fitting(space, requirements, centre), answers

    def held(self) -> Region:
        return self._fitting.held()

    def proved(self, wanted: Mapping[Room, float], precision: float) -> ProvedRegion:
        """Raises NoRows if no region is proved."""
        if not self._space.formulation.parameters:
            return self._around_the_centre(wanted)
        needed = {key: _KEPT * room for key, room in wanted.items()}
        for more in _MORE:
            eased = {key: room + more * (key[1] == LIMIT) for key, room in wanted.items()}
            anchors = self._fitting.anchors(self._search, eased, precision)
            region = self._fitting.region(_AROUND_ANCHORS, [point for _, point in anchors])
            region = replace(region, rows=self._fitting.rows(region.box, anchors, eased))
            cover, questions = self._cover(region, needed)
            if self._share(cover, questions) == 1:
                return self._result(region, questions)
        raise NoRows("no design was proved safe for the whole ranges of the parameters")

    def _cover(self, region: Region, needed: Mapping[Room, float]) -> tuple[Cover, list[Question]]:
        formulation, fitting = self._space.formulation, self._fitting
        cells = Cells(region, formulation.reading, fitting.names)
        self._reading = SymbolicReading(formulation, self._requirements, cells)
        self._space.restore(fitting.centre)
        return Cover(self._reading, needed), self._reading.questions()

    def _around_the_centre(self, wanted: Mapping[Room, float]) -> ProvedRegion:
        """The followers' gaps widen every cell's start, so they may take only a little room."""
        fitting, count = self._fitting, len(self._space.axes)
        if not count:
            raise NoRows("nothing is left to design")
        rooms, anchors = self._search.rooms(fitting.centre), [(self._search, fitting.centre)]
        needed = {key: _KEPT * room for key, room in wanted.items()}
        reach = _REACH if count <= 2 else _REACH_OF_MANY
        for _ in range(_FITS):
            region = fitting.region(reach, [])
            region = replace(region, rows=fitting.rows(region.box, anchors, wanted))
            cover, questions = self._cover(region, needed)
            excess = max(
                (rooms[key] - room) / max((rooms[key] - needed[key]) / 2, 1e-9)
                for question in questions
                for key, room in cover.rooms(question, np.zeros((2, count))).items()
            )
            _log.debug("Within %g, the gaps take %.3g of their allowance", reach, excess)
            if excess <= 1:
                break
            reach *= max(0.8 / excess**0.5, 0.2)
        if not (share := self._share(cover, questions)):
            raise NoRows("no cell around the design was proved")
        return self._result(region.shrunk(share), questions)

    def _share(self, cover: Cover, questions: list[Question]) -> float:
        share = 1.0
        for question, answer in zip(questions, self._answers, strict=True):
            share = share and cover.proved_share(question, answer, share)
        _log.info("The rows are proved on %.3g of their box", share)
        return share

    def _result(self, region: Region, questions: list[Question]) -> ProvedRegion:
        if self._fitting.far is None:
            raise NoRows("the model has no other solution nearby")
        self._space.restore(self._fitting.far)
        self._reading.compare(questions, self._reading.questions())
        assumed = [text for answer in self._answers for text in answer.assumptions]
        assumed += [text for question in questions for text in question.assumptions()]
        return ProvedRegion(region, tuple(assumed))
