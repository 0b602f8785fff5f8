"""Reads JSON that may be anything: every value is checked for its type and its size."""

from __future__ import annotations

import json
import math
import os
import re
import stat
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

from flint import fmpq, fmpz

from pyomo_resilience.errors import CertificateError

MAX_BYTES = 2**30
MAX_DIGITS = 20_000
MAX_TEXT = 10_000
_RATIONAL = re.compile(r"(-?[0-9]+)(?:/([1-9][0-9]*))?")


class TooLong(CertificateError):
    """The file has more than MAX_BYTES."""


def _check_length(length: int) -> None:
    if length > MAX_BYTES:
        raise TooLong(f"it is larger than the limit of {MAX_BYTES >> 20:,} MiB")


def bytes_of(path: str | os.PathLike[str]) -> bytes:
    try:
        if not stat.S_ISREG((status := os.stat(path)).st_mode):
            raise CertificateError("it is not a file")
        _check_length(status.st_size)
        with open(path, "rb") as file:
            return file.read(status.st_size)
    except OSError as error:
        raise CertificateError(f"it cannot be read ({error.strerror})") from None


def loads(data: bytes) -> Field:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    _check_length(len(data))
    try:
        return Field(json.loads(data, object_pairs_hook=_object, parse_constant=_constant), "")
    except RecursionError:
        raise CertificateError("it is nested too deeply") from None
    except CertificateError:
        raise
    except ValueError as error:
        raise CertificateError(f"it is not whole, valid JSON ({error})") from None


def shortened(remarks: Mapping[str, str]) -> dict[str, str]:
    """A user's remarks, cut to the length that `Field.text` accepts."""
    return {heading[:MAX_TEXT]: text[:MAX_TEXT] for heading, text in remarks.items()}


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):  # a person and a program might each read a different one
        raise CertificateError("an object has the same key twice")
    return found


def _constant(name: str) -> NoReturn:
    raise CertificateError(f"it holds {name}, which is not JSON")


class Field:
    """A value, and where in the file it stands."""

    __slots__ = ("raw", "where")

    def __init__(self, raw: Any, where: str) -> None:
        self.raw, self.where = raw, where

    def fail(self, problem: str) -> NoReturn:
        raise CertificateError(f"{self.where.lstrip(' /')[:200] or 'the top level'}: {problem}")

    def require(self, holds: object, problem: str) -> None:
        if not holds:
            self.fail(problem)

    def _typed(self, kind: type, name: str) -> Any:
        if type(self.raw) is not kind:
            self.fail(f"expected {name}")
        return self.raw

    def __getitem__(self, key: str) -> Field:
        if key not in self._typed(dict, "an object"):
            self.fail(f"{key!r:.80} is missing")
        return Field(self.raw[key], f"{self.where} / {key}")

    def __contains__(self, key: str) -> bool:
        return key in self._typed(dict, "an object")

    def get(self, key: str, default: Any) -> Field:
        """For a key that is written only where its value is not the default."""
        return self[key] if key in self else Field(default, f"{self.where} / {key}")

    def items(self) -> Iterator[tuple[str, Field]]:
        return (
            (Field(key, self.where).text(), self[key]) for key in self._typed(dict, "an object")
        )

    def __iter__(self) -> Iterator[Field]:
        entries = self._typed(list, "a list")
        return (Field(raw, f"{self.where} / {at}") for at, raw in enumerate(entries))

    def at(self, index: Field, problem: str) -> Field:
        """The entry of a list at a position that the file gives."""
        index.require(0 <= index.whole() < len(self._typed(list, "a list")), problem)
        return Field(self.raw[index.raw], f"{self.where} / {index.raw}")

    def by_name(self) -> dict[str, Field]:
        """The objects of a list, each by its "name"."""
        found = {entry["name"].text(): entry for entry in self}
        self.require(len(found) == len(self.raw), "a name is repeated")
        return found

    def pair(self) -> tuple[Field, Field]:
        self.require(len(self._typed(list, "a list")) == 2, "expected two entries")
        first, second = self
        return first, second

    def flag(self) -> bool:
        return bool(self._typed(bool, "true or false"))

    def whole(self) -> int:
        return int(self._typed(int, "a whole number"))

    def text(self) -> str:
        text: str = self._typed(str, "text")
        self.require(len(text) <= MAX_TEXT, f"more than {MAX_TEXT} characters")
        self.require("\0" not in text, "text with a NUL, which only marks functions")
        return text

    def texts(self) -> tuple[str, ...]:
        return tuple(entry.text() for entry in self)

    def texts_by_key(self) -> dict[str, str]:
        return {key: entry.text() for key, entry in self.items()}

    def real(self) -> float:
        if self.raw in ("inf", "-inf", "nan"):
            return float(self.raw)
        is_number = type(self.raw) in (int, float) and abs(self.raw) < 1e308
        self.require(is_number and math.isfinite(self.raw), "expected a number")
        return float(self.raw)

    def finite(self) -> float:
        self.require(math.isfinite(self.real()), "expected a finite number")
        return self.real()

    def optional_finite(self) -> float | None:
        return None if self.raw is None else self.finite()

    def rational(self) -> fmpq:
        text = self._typed(str, 'a fraction in quotes, such as "-3/4"')
        self.require(len(text) <= MAX_DIGITS, f"more than {MAX_DIGITS} digits")
        if (match := _RATIONAL.fullmatch(text)) is None:
            self.fail('expected a fraction such as "-3/4"')
        return fmpq(fmpz(match[1]), fmpz(match[2] or 1))

    def optional_rational(self) -> fmpq | None:
        return None if self.raw is None else self.rational()
