"""A column as it stands in the file: numbers that a library has parsed, and texts."""

import dataclasses
import functools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

MISSING = frozenset(
    [
        "",
        "na",
        "n/a",
        "n.a.",
        "n.a",
        "nan",
        "-nan",
        "null",
        "nil",
        "nat",
        "<na>",
        "missing",
        "\\n",
        "#n/a",
        "#na",
        "#n/a n/a",
        "#nv",
        "#null!",
        "#div/0!",
        "#value!",
        "#num!",
        "#ref!",
        "#name?",
        "(null)",
        "(blank)",
        "-",
        "--",
        "---",
        "\u2013",
        "\u2014",
        ".",
        "..",
        "?",
    ]
)
# Among labels each of these is one more label, as in "garage: none".
MISSING_NUMBER = frozenset(["none", ":", "...", "\u2026", "n.d.", "(na)", "(x)"])
MARKS = (".", ",")

_SPACES = " \u00a0\u202f\u2009'\u2019"
# Parsing many distinct texts is slow, so past this many a sample tells whether any are numbers.
_MOST_PARSED_TEXTS = 20_000
_SAMPLED_TEXTS = 500


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    """Returns the pattern of a number with this decimal mark and this mark for thousands."""
    point = re.escape(point)
    group = re.escape(group + _SPACES)
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)"
    return re.compile(
        rf"[+\u2212-]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][+\u2212-]?\d+)?", re.ASCII
    )


def _cleaning(mark: str) -> dict[int, str | None]:
    """Returns the translation from a number with this decimal mark to one that `float` reads."""
    dropped = dict.fromkeys(".," + _SPACES)
    return str.maketrans({**dropped, mark: ".", "\u2212": "-"})


_NUMBER = {".": _number_pattern(point=".", group=","), ",": _number_pattern(point=",", group=".")}
_CLEANING = {mark: _cleaning(mark) for mark in MARKS}


def number(text: str, mark: str) -> float:
    """Returns the text's value, or NaN if it is no number under this decimal mark."""
    if not _NUMBER[mark].fullmatch(text):
        return np.nan
    return float(text.translate(_CLEANING[mark]))


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


class Texts:
    """The distinct texts of a column. Each is looked at once, which keeps long tables quick."""

    def __init__(self, texts: Sequence[str] | np.ndarray) -> None:
        self.all = np.asarray(texts, dtype=object)

    def among(self, spellings: frozenset[str]) -> np.ndarray:
        """Returns a mask of the texts that are one of these, in any letter case."""
        if spellings.isdisjoint(self._folded):
            return np.zeros(len(self.all), bool)
        return np.array([text in spellings for text in self._folded])

    @functools.cached_property
    def _folded(self) -> list[str]:
        return list(map(str.casefold, self.all))

    @functools.cached_property
    def is_missing(self) -> np.ndarray:
        return self.among(MISSING)

    @functools.cached_property
    def is_present(self) -> np.ndarray:
        return ~self.is_missing & ~self.among(MISSING_NUMBER)

    @functools.cached_property
    def numbers(self) -> dict[str, np.ndarray]:
        """What each text is worth under each decimal mark."""
        sample = self.all[:: len(self.all) // _SAMPLED_TEXTS + 1]
        if len(self.all) > _MOST_PARSED_TEXTS and not any(map(is_number, sample)):
            return dict.fromkeys(MARKS, np.full(len(self.all), np.nan))
        return {mark: self._numbers_under(mark) for mark in MARKS}

    def _numbers_under(self, mark: str) -> np.ndarray:
        return np.array([number(text, mark) for text in self.all], float)

    @functools.cached_property
    def is_number(self) -> np.ndarray:
        return ~np.isnan(self.numbers["."]) | ~np.isnan(self.numbers[","])

    @property
    def is_word(self) -> np.ndarray:
        return self.is_present & ~self.is_number


@dataclasses.dataclass(frozen=True, eq=False)
class Cells:
    """The cells of one column. Each is a parsed number or a text.

    Attributes:
      parsed: each row's number, or NaN where the cell is a text; `(rows,)`.
      codes: each row's place in `texts.all`; `(rows,)`. The empty text has code 0, and is also the
        text of a parsed cell.
      texts: the distinct texts.
      mark: the decimal mark that `parsed` was read with, if any.
    """

    parsed: np.ndarray
    codes: np.ndarray
    texts: Texts
    mark: str | None = None

    @classmethod
    def of(cls, column: pd.Series, mark: str | None = None) -> "Cells":
        """Returns the cells of a numeric series as parsed, and those of any other as texts."""
        if column.dtype.kind in "iuf":
            parsed = column.to_numpy(float, na_value=np.nan)
            is_infinite = np.isinf(parsed)
            if is_infinite.any():
                finite = np.where(is_infinite, np.nan, parsed)
                codes = is_infinite.astype(np.int32)
                return cls(finite, codes, Texts(["", "inf"]), mark)
            return cls(parsed, _all(0, len(parsed)), Texts([""]), mark)

        if column.dtype == object:
            # Such texts are mostly all different, and would be hashed twice for nothing.
            written = map(str, column.to_numpy(na_value=""))
            codes, texts = _distinct([*map(str.strip, written)])
            return cls(_all(np.nan, len(codes)), codes, texts)

        places, distinct = pd.factorize(column.array)
        stripped = [str(text).strip() for text in distinct.tolist()]
        # A gap has place -1, and so finds the last entry.
        renumbered, texts = _distinct([*stripped, ""])
        return cls(_all(np.nan, len(places)), renumbered[places], texts)

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        """Returns the parts one below the other, with one numbering for all their texts."""
        if len(parts) == 1:
            return parts[0]
        rows = sum(len(part.codes) for part in parts)

        parsed = _all(np.nan, rows)
        if any(part.is_parsed.any() for part in parts):
            parsed = np.concatenate([part.parsed for part in parts])

        codes = _all(0, rows)
        renumbered, texts = _distinct(np.concatenate([part.texts.all for part in parts]))
        if len(texts.all) > 1:
            sizes = [len(part.texts.all) for part in parts]
            starts = np.cumsum([0, *sizes[:-1]])
            codes = np.concatenate(
                [renumbered[start:][part.codes] for start, part in zip(starts, parts, strict=True)]
            )

        marks = {part.mark for part in parts if part.mark and part.has_fractions}
        mark = marks.pop() if len(marks) == 1 else None
        return cls(parsed, codes, texts, mark)

    def take(self, rows: np.ndarray | slice) -> "Cells":
        parsed = self.parsed[rows]
        codes = self.codes[rows] if len(self.texts.all) > 1 else _all(0, len(parsed))
        return dataclasses.replace(self, parsed=parsed, codes=codes)

    def holding(self, texts: np.ndarray) -> np.ndarray:
        """Takes a mask of the distinct texts, and returns a mask of the rows that hold them."""
        if not texts[1:].any():
            return ~self.is_filled if texts[0] else np.zeros(len(self.codes), bool)
        return texts[self.codes] & ~self.is_parsed

    def emptied(self, rows: np.ndarray) -> "Cells":
        """Returns these cells with those of a mask of the rows made empty."""
        parsed = np.where(rows, np.nan, self.parsed)
        codes = np.where(rows, 0, self.codes)
        return dataclasses.replace(self, parsed=parsed, codes=codes)

    def text(self, row: int) -> str:
        value = self.parsed[row]
        return self.texts.all[self.codes[row]] if np.isnan(value) else plain(value)

    def as_texts(self) -> "Cells":
        """Returns these cells with every parsed number written out as a text."""
        if not self.is_parsed.any():
            return self
        codes, values = pd.factorize(self.parsed)
        renumbered, texts = _distinct([*self.texts.all, *map(plain, values)])
        codes = np.where(self.is_parsed, codes + len(self.texts.all), self.codes)
        return Cells(np.full(len(codes), np.nan), renumbered[codes], texts)

    def numbers(self, mark: str) -> np.ndarray:
        """Returns each row's number under this decimal mark, or NaN where it has none."""
        if not self.texts.is_number.any():
            return self.parsed
        return np.where(self.is_parsed, self.parsed, self.texts.numbers[mark][self.codes])

    def share(self, texts: np.ndarray) -> float:
        """Returns the share of the filled cells that hold a text of this mask."""
        return self.counts[texts & self.is_present].sum() / max(self.filled, 1)

    @functools.cached_property
    def is_parsed(self) -> np.ndarray:
        return ~np.isnan(self.parsed)

    @functools.cached_property
    def is_filled(self) -> np.ndarray:
        """A mask of the rows that are not empty, even if they only spell a gap."""
        if len(self.texts.all) > 1:
            return self.is_parsed | (self.codes > 0)
        return self.is_parsed

    @functools.cached_property
    def has_fractions(self) -> bool:
        return has_fractions(self.parsed)

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """The number of rows with each text. Parsed cells count for the empty one."""
        if len(self.texts.all) == 1:
            return np.array([len(self.codes)])
        return np.bincount(self.codes, minlength=len(self.texts.all))

    @functools.cached_property
    def is_present(self) -> np.ndarray:
        """A mask of the texts that occur in these rows, and are no gaps."""
        return self.texts.is_present & (self.counts > 0)

    @functools.cached_property
    def filled(self) -> int:
        """The number of cells that are neither empty nor spell a gap."""
        return int(self.counts[self.is_present].sum() + np.count_nonzero(self.is_parsed))

    @functools.cached_property
    def is_numeric(self) -> bool:
        """Whether the column holds mostly numbers.

        They may lead by rows or by distinct values, so that one word, however frequent, does not
        hide them.
        """
        if not self.filled:
            return False
        if self.share(self.texts.is_word) <= 0.5:
            return True
        words = (self.is_present & self.texts.is_word).sum()
        parsed_numbers = len(pd.unique(self.parsed[self.is_parsed]))
        numbers = self.is_present.sum() - words + parsed_numbers
        return bool(numbers > max(2, words))

    @functools.cached_property
    def marks(self) -> list[str]:
        """The decimal marks under which all numbers can be read."""
        return [mark for mark in MARKS if self._can_be_read_with(mark)]

    def _can_be_read_with(self, mark: str) -> bool:
        is_number = self.is_present & self.texts.is_number
        if np.isnan(self.texts.numbers[mark][is_number]).any():
            return False
        return self.mark in (None, mark) or not self.has_fractions


def has_fractions(values: np.ndarray) -> bool:
    """Returns whether any value is not whole. The first rows usually tell, so they go first."""

    def has_any(part: np.ndarray) -> bool:
        fractions = np.abs(part - np.rint(part))
        return bool((fractions > 0).any())

    return has_any(values[:1000]) or has_any(values)


def _all(value: float, rows: int) -> np.ndarray:
    """Returns a constant column that takes no memory.

    Most columns hold only numbers or only texts, so that their `codes` or `parsed` is constant.
    """
    return np.broadcast_to(np.int32(0) if value == 0 else value, rows)


def point_note(example: str) -> str:
    return (
        f"Read the point in {example} as a decimal point; if it marks thousands, pass "
        f"--decimal ','."
    )


def plain(value: float) -> str:
    return f"{value:.15g}"


def _distinct(texts: Sequence[str] | np.ndarray) -> tuple[np.ndarray, Texts]:
    """Returns each text's code, and the distinct texts, of which the empty one comes first."""
    codes, distinct = pd.factorize(np.array(["", *texts], dtype=object))
    return codes[1:].astype(np.int32), Texts(distinct)
