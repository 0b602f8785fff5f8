"""Packed evidence gives back the same bits, and a short text cannot stand for much."""

import base64
import json
import struct
import zlib

import numpy as np
import pytest

from pyomo_resilience.check.reach.claims import check
from pyomo_resilience.check.reach.flowpipes import numbers
from pyomo_resilience.check.reach.packing import MAX_PER_CHARACTER, packed, unpacked
from pyomo_resilience.numerics.algebra.expression import exact, symbol
from pyomo_resilience.search.reach.proving import prove
from pyomo_resilience.search.tubes.search import TubeSearch
from testbed.plants.problems import posed, ranges, train


def by_the_manual(text):
    """As docs/tubes.md describes it, in Python's own integers."""
    data = zlib.decompress(base64.b64decode(text.strip()))
    count, change, bits, found = len(data) // 9, 0, 0, []
    for at in range(count):
        shift, code = data[at], int.from_bytes(data[count + at :: count], "little")
        change += (-code if code % 2 else code + 1) << (shift - 1) if shift else 0
        bits += change
        found.append(struct.pack("<Q", bits % 2**64))
    return b"".join(found)


@pytest.mark.parametrize("seed", range(5))
def test_any_floats_come_back_bit_for_bit(seed):
    rng = np.random.default_rng(seed)
    edges = rng.choice([0.0, -0.0, 5e-324, -2.0, 2.0, 1e308, -np.inf, np.nan], 300)
    any_bits = np.frombuffer(rng.bytes(2400), np.float64)
    smooth = np.round(np.sin(np.linspace(0, 9, 300)) * 2**12) / 2**12
    array = np.stack((edges, any_bits, smooth, np.zeros(300)))
    text = packed(array)
    assert unpacked(text).tobytes() == array.tobytes()
    assert by_the_manual(text) == array.astype("<f8").tobytes()


def test_what_deflates_too_well_is_padded_and_is_refused_without_the_padding():
    text = packed(np.zeros(100_000))
    assert len(text) > 100_000 / MAX_PER_CHARACTER and len(unpacked(text)) == 100_000
    with pytest.raises(ValueError, match="too long"):
        unpacked(text.strip())


@pytest.mark.parametrize("text", ["", "x" * 10, "é", packed(np.arange(99.0))[:-8]])
def test_other_text_is_refused(text):
    with pytest.raises(ValueError):
        unpacked(text)


@pytest.mark.slow
def test_a_tube_by_faces_takes_few_bytes_a_number_and_proves_the_same_from_its_text():
    problem = train(4, valve0=0)
    evidence, claims, _ = prove(problem, methods=("faces",))
    tube = evidence["start"]["tubes"][0]
    assert len(tube["sides"]) < 2.5 * len(unpacked(tube["sides"]))
    assert (
        check(problem, json.loads(json.dumps(evidence))).time_to_limit == claims.time_to_limit > 0
    )


def test_rounding_does_not_take_a_plant_across_a_limit_that_it_rests_beside():
    """x tends to at most 0.7, from a set that is a hundred million times wider than the room."""
    x, limit = symbol("x"), exact(0.7 + 1e-8)
    problem = posed(
        {"x": symbol("u") - x},
        ranges(x=(0.3, 0.7 - 1e-8)),
        {"high": limit - x},
        3.0,
        ranges=ranges(u=(0, 0.7)),
    )
    search = TubeSearch(problem)
    search.is_rounded = True
    assert check(problem, search.run()).time_to_limit == 3 and search.is_rounded


@pytest.mark.slow
def test_a_rounded_tube_that_falls_short_is_proved_as_it_would_be_with_no_rounding():
    """Faces lose the correlation of an oscillator's states, so they swell until they meet 2."""
    x, y = symbol("x"), symbol("y")
    rates = {"x": y, "y": symbol("u") * x * x - x}
    start, free = ranges(x=(0.5, 1), y=(0, 0.5)), ranges(u=(-0.2, 0.2))
    problem = posed(rates, start, {"high": 2 - x}, 30.0, ranges=free)
    rounded, plain = (TubeSearch(problem, effort=0.1) for _ in range(2))
    rounded.is_rounded = True
    assert rounded.run() == plain.run() and 0 < plain.whole.value("time") < plain.goals["time"]


def test_a_text_is_not_inflated_beyond_the_array_that_it_should_be():
    text = packed(np.zeros(200_000))
    assert numbers(text, 2, -1).shape == (2, 100_000)
    for shape in ((2, 3), (-1,)):
        with pytest.raises(ValueError, match="too long"):
            numbers(text, *shape)
