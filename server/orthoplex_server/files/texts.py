"""Which field of a file's rows is their text. It is chosen from the rows, whatever their format."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from statistics import fmean
from typing import Any

from orthoplex_server.files.errors import FileError, NoVectorError
from orthoplex_server.files.reading import read_rows
from orthoplex_server.files.source import ImportOptions, Row, Source

_SAMPLE, _LONGEST_SAMPLE = 100, 5000  # rows
_PROSE_WORDS = 4  # in a mean cell
_WORD = re.compile(r"[\u0e00-\u0eff\u3040-\u9fff]{1,2}|(?<!\S)[^\W\d_]")  # also with no spaces
_BODIES = {"body", "content", "contents", "page_content", "document", "passage", "chunk"}
_LABELS = {"title", "name", "subject", "heading", "headline"}
GIVE_MODEL = "give --model all-MiniLM-L6-v2, or another model, to make the vectors"


def _mean_words(rows: Sequence[Row]) -> dict[str, float]:
    """For each field that holds strings."""
    counts = defaultdict(list)
    for row in rows:
        for name, value in (row.metadata or {}).items():
            if isinstance(value, str) and value.strip():
                counts[name].append(len(_WORD.findall(value[:2000])))
    return {name: fmean(each) for name, each in counts.items()}


def _prose_fields(rows: Sequence[Row], least_words: float = _PROSE_WORDS) -> list[str]:
    """Those that could be the text. A title beside a longer text could not."""
    words = _mean_words(rows)
    if (most := max(words.values(), default=0)) < least_words:
        return []
    found = [
        name
        for name, mean in words.items()
        if mean >= (most if name.casefold() in _LABELS else min(_PROSE_WORDS, most / 2))
    ]
    return [name for name in found if name.casefold() in _BODIES] or found


def _explained(error: FileError, source: Source, remedy: str) -> FileError:
    """Why a file has no vectors, with the remedy if it turns out to be a file of text."""
    as_text = source.on_trial(may_lack_vectors=True)
    try:
        rows = [row for row in islice(read_rows(as_text), _SAMPLE) if row.vector is None]
    except FileError:
        return error
    lacks_vectors = isinstance(error, NoVectorError)
    if as_text.findings.is_prose:
        return FileError(f"it holds text and no vectors; {remedy}") if lacks_vectors else error
    holds_text = any(_mean_words(rows).values()) if lacks_vectors else _prose_fields(rows)
    return FileError(f"{error}. For a file of text, {remedy}") if holds_text else error


class Records:
    """A file's rows, which can be gone through once. The first are read ahead, as `sample`."""

    def __init__(
        self,
        source: Source,
        remedy: str = GIVE_MODEL,
        rows: Iterator[Row] | None = None,
        options: ImportOptions | None = None,
    ) -> None:
        """`remedy` is for a file of text that is read with no model. The rest replace its own."""
        self.source, self.without_text = source, 0
        self.options = options or source.options
        self.sample: list[Row] = []
        self._rest = rows or read_rows(source)
        self._error: FileError | None = None  # it waits until the rows before it have been used
        self._read_ahead(_SAMPLE)
        if self._error and not self.sample:
            raise (
                self._error if source.may_lack_vectors else _explained(self._error, source, remedy)
            )

    def _read_ahead(self, rows: int) -> None:
        try:
            for row in islice(self._rest, rows - len(self.sample)):
                self.sample.append(row)
        except FileError as error:
            self._error = error

    def names(self) -> list[str]:
        return list(dict.fromkeys(name for row in self.sample for name in row.metadata or ()))

    def _named(self, wanted: str | None) -> str | None:
        names = self.names()
        alike = (each for each in names if wanted and each.casefold() == wanted.strip().casefold())
        return wanted if wanted in names else next(alike, None)

    def text_field(self, usual: str | None, is_needed: bool) -> str | None:
        """The field that --text-column names, or `usual`, or `text`, or the one of prose."""
        options = self.options
        if self.source.findings.is_prose:
            return "text"
        if options.text_column and not self._named(options.text_column):
            self._read_ahead(_LONGEST_SAMPLE)  # its first cells may be empty
        listed = ", ".join(map(repr, self.names()[:12]))[:300] or "none"
        if options.text_column:
            if not (found := self._named(options.text_column)):
                raise FileError(
                    f"--text-column {options.text_column!r} is missing or empty; "
                    f"the columns beside the id are {listed}"
                )
            return found
        if found := self._named(usual) or self._named("text"):
            return found
        if is_needed and options.metadata_columns is not None:  # which may have left the text out
            raise FileError("with --metadata-columns, name the column of text with --text-column")
        possible = _prose_fields(self.sample, 0.5 if is_needed else _PROSE_WORDS)
        if not possible and not is_needed:  # however short they are, as Chroma's documents may be
            possible = [name for name in _mean_words(self.sample) if name.casefold() in _BODIES]
        if len(possible) == 1 or not is_needed:
            return possible[0] if len(possible) == 1 else None
        cause = (
            f"{' or '.join(map(repr, possible[:12]))[:300]} could be the text"
            if possible
            else f"found no text among the columns beside the id, which are {listed}"
        )
        raise self._error or FileError(f"{cause}; name one with --text-column")

    def numbered(self) -> Iterator[tuple[int, Row]]:
        """Each row with its number from 0, which is also the id of one that has none."""
        for number, row in enumerate(chain(self.sample, self._rest)):
            yield number, row if row.id else row._replace(id=str(number))
        if self._error:
            raise self._error

    def to_embed(self, field: str, keep_vectors: bool) -> Iterator[tuple[int, Row]]:
        """As `numbered`, but a row has a vector or a text. Any other is passed over."""
        first_empty = None
        for number, row in self.numbered():
            if keep_vectors and row.vector is not None:
                yield number, row
            elif (text := _text_of(row, field)).strip():
                metadata = {**(row.metadata or {}), field: text}
                yield number, row._replace(vector=None, metadata=metadata)
            else:
                self.without_text, first_empty = self.without_text + 1, first_empty or row.place
        if first_empty:
            rows = "1 row" if self.without_text == 1 else f"{self.without_text:,} rows"
            self.source.note(f"passed over {rows} with no text, the first at {first_empty}")


def _text_of(row: Row, field: str) -> str:
    value: Any = (row.metadata or {}).get(field)
    if not isinstance(value, str | int | float | None):
        raise FileError(f"its {field!r} is not text; --text-column names another", row.place)
    return "" if value is None else str(value)


def renamed(row: Row, old: str, new: str) -> Row:
    """With its text under the collection's name for that."""
    if old == new or not row.metadata:
        return row
    if new in row.metadata:
        raise FileError(
            f"its {old!r} cannot go into the collection's text field, as it has a {new!r} too; "
            "leave that out with --metadata-columns",
            row.place,
        )
    return row._replace(metadata={new if k == old else k: v for k, v in row.metadata.items()})
