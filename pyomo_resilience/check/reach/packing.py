"""Large arrays of evidence as short text. Nothing is lost: the same floats come back.

A float's 64 bits are taken as an integer. Along a smooth course their second differences are small,
and for floats of few significant bits they end in many zeros. Each difference is therefore held as
±(2k + 1)·2^s. The bytes of all the s come first, then the lowest byte of every k, and so on, which
leaves long runs of zeros for deflate.
"""

from __future__ import annotations

import base64
import zlib
from typing import Any

import numpy as np

from pyomo_resilience.numerics.intervals.arithmetic import Array

MAX_PER_CHARACTER = 32  # numbers, so that a short text cannot fill the memory
MAX_NUMBERS = 2**25  # in one text, however long
_FEW = 64  # numbers, which are left as a list that a person can read
_BYTES = 9  # of a number, before deflation


def deflated(data: bytes, strategy: int = zlib.Z_DEFAULT_STRATEGY) -> str:
    deflate = zlib.compressobj(9, strategy=strategy)
    return base64.b64encode(deflate.compress(data) + deflate.flush()).decode()


def inflated(text: str, most: int) -> bytes:
    """Raises ValueError unless the text holds one whole stream, of at most so many bytes."""
    inflate = zlib.decompressobj()
    try:
        data = inflate.decompress(base64.b64decode(text, validate=True), most + 1)
    except zlib.error as error:
        raise ValueError("packed evidence cannot be read") from error
    if len(data) > most or not inflate.eof:
        raise ValueError("packed evidence cannot be read: it is too long, or is cut short")
    return data


def packed(array: Array) -> Any:
    """Text for `unpacked`, or else nested lists. It is shortest if time is the last axis."""
    if array.size <= _FEW:
        return array.tolist()
    bits = np.ascontiguousarray(array, np.float64).ravel().view(np.int64)
    change = np.diff(bits, 2, prepend=np.zeros(2, np.int64))  # it may wrap round, as the sums will
    shift = np.frexp(change & -change)[1].astype(np.int64)  # s + 1, or 0 for no change
    half = change >> np.maximum(shift - 1, 0) >> 1
    folded = ((half << 1) ^ (half >> 63)).astype("<i8")  # 2k for a plus, and 2k + 1 for a minus
    data = shift.astype(np.uint8).tobytes() + folded.view(np.uint8).reshape(-1, 8).T.tobytes()
    return deflated(data, zlib.Z_RLE).ljust(array.size // MAX_PER_CHARACTER + 1)


def unpacked(text: str, most: int = MAX_NUMBERS) -> Array:
    """The floats in one row. Raises ValueError, before it has read them, if there are more."""
    most = min(most, MAX_NUMBERS, MAX_PER_CHARACTER * len(text))
    data = inflated(text.rstrip(" "), _BYTES * most)
    planes = np.frombuffer(data, np.uint8).reshape(_BYTES, -1)
    shift = planes[0].astype(np.int64)
    folded = np.ascontiguousarray(planes[1:].T).view("<i8").ravel()
    half = (folded >> 1) ^ -(folded & 1)
    change = np.where(shift > 0, (2 * half + 1) << np.clip(shift - 1, 0, 63), 0)
    return change.cumsum().cumsum().view(np.float64)
