"""What a result says, as plain data that any format can render.

Every string is plain text, and may be the user's. A renderer must escape it for its own format.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from pyomo_resilience.check.verdicts import Verdict


@dataclass(frozen=True)
class TypedText:
    """A cell that holds more than its text. A renderer that has no use for the rest shows `str`."""

    text: str

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Number(TypedText):
    """As it was rounded for people."""


@dataclass(frozen=True)
class Amount(Number):
    """A workbook holds the unrounded value in place of the text."""

    value: float | None


@dataclass(frozen=True)
class Time(Number):
    """The text is rounded, in a unit that suits it. The value is unrounded, in the model's unit."""

    value: float | None


@dataclass(frozen=True)
class Link(TypedText):
    """The name of an `Entry`. It is only text if the document has none of that name."""


@dataclass(frozen=True)
class Finding(TypedText):
    """The answer to a question of the review. One that is not met stands out."""

    is_met: bool


@dataclass(frozen=True)
class Status(TypedText):
    """A scenario's outcome, in the colour of the outcome or the verdict that `tone` names."""

    tone: str


@dataclass(frozen=True)
class Bracket(TypedText):
    """A proved time and a witness's, between which the true time lies."""

    proved_share: float | None  # the first over the second; None if they cannot be compared


Cell = str | float | None | Verdict | TypedText


@dataclass(frozen=True)
class Table:
    """With no headings, its first column names the rows. A column has cells of one type."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    note: str = ""

    @property
    def number_columns(self) -> list[int]:
        first = self.rows[0] if self.rows else ()
        return [at for at, cell in enumerate(first) if isinstance(cell, Number)]

    def only(self, *headings: str) -> Table:
        """With those columns, in that order."""
        columns = [self.headings.index(heading) for heading in headings]
        rows = [[row[at] for at in columns] for row in self.rows]
        return Table(self.title, headings, rows, self.note)

    def without(self, heading: str) -> Table:
        return self.only(*(other for other in self.headings if other != heading))


@dataclass(frozen=True)
class Paragraph:
    text: str
    is_aside: bool = False


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


@dataclass(frozen=True)
class Definitions:
    items: Sequence[tuple[str, str]]  # a term, and what is said of it


@dataclass(frozen=True)
class Picture:
    svg: bytes  # empty if it could not be drawn, and then the caption says why
    caption: str


@dataclass(frozen=True)
class Pictures:
    items: Sequence[Picture]


@dataclass(frozen=True)
class Diagram:
    """A directed graph. A node's name links to its `Entry`."""

    nodes: Mapping[str, Verdict | None]
    edges: Mapping[tuple[str, str], str]  # what each carries, by its source and target


@dataclass(frozen=True)
class Section:
    title: str
    body: Sequence[Block]


@dataclass(frozen=True)
class Entry:
    """The details of one thing that has a verdict."""

    name: str
    verdict: Verdict
    body: Sequence[Block]
    picture: Picture | None = None
    is_open: bool = True  # otherwise a page shows only its name until it is clicked


Block = Paragraph | Bullets | Definitions | Table | Pictures | Diagram | Section | Entry


@dataclass(frozen=True)
class Cover:
    """What a document that is filed and signed adds to a summary."""

    title: str
    facts: Mapping[str, str]  # such as the plant's name and the date
    footer: str  # for each printed page
    scope: str  # what a signature means
    signatories: Sequence[str]


@dataclass(frozen=True)
class Document:
    verdict: Verdict
    conclusion: str  # what the verdict means, and the next step
    body: Sequence[Block]
    tally: str = ""  # how many have each verdict
    warning: str = ""  # a shortfall that the verdict does not cover
    cover: Cover | None = None
    # The body's facts as flat tables, for formats that have only tables. The results come first.
    sheets: Sequence[Table] = ()
    time_unit: str = ""  # of the value of each `Time`


def bulleted(title: str, items: Iterable[str]) -> list[Block]:
    """A section that is one list, or nothing if there are no items."""
    items = list(items)
    return [Section(title, [Bullets(items)])] if items else []


def tabled(title: str, table: Table, *after: Block) -> list[Block]:
    """A section that begins with a table, or nothing if it has no rows."""
    return [Section(title, [table, *after])] if table.rows else []


def in_words(verdict: Verdict) -> str:
    return verdict.name.replace("_", " ")
