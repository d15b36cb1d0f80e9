"""A column as it stands in the file: numbers that a library has parsed, and texts."""

import dataclasses
import functools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "null", "nil", "nat", "<na>", "missing", "\\n",
     "#n/a", "#na", "#n/a n/a", "#nv", "#null!", "#div/0!", "#value!", "#num!", "#ref!", "#name?",
     "(null)", "(blank)", "-", "--", "---", "\u2013", "\u2014", ".", "..", "?"]
)  # fmt: skip
# Among labels each of these is one more label, as in "garage: none".
MISSING_NUMBER = frozenset(["none", ":", "...", "\u2026", "n.d.", "(na)", "(x)"])
MARKS = (".", ",")

_SPACES = " \u00a0\u202f\u2009'\u2019"


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    point, group = re.escape(point), re.escape(group + _SPACES)
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)"
    return re.compile(
        rf"[+\u2212-]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][+\u2212-]?\d+)?", re.ASCII
    )


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_CLEANING = {
    mark: str.maketrans({**dict.fromkeys(".," + _SPACES), mark: ".", "\u2212": "-"})
    for mark in MARKS
}


def number(text: str, mark: str) -> float:
    """NaN if the text is no number under this decimal mark."""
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
        """A mask of the texts that are one of these, in any letter case."""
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
        few = self.all[:: len(self.all) // 500 + 1]
        if len(self.all) > 20_000 and not any(map(is_number, few)):
            return dict.fromkeys(MARKS, np.full(len(self.all), np.nan))
        return {mark: np.array([number(t, mark) for t in self.all], float) for mark in MARKS}

    @functools.cached_property
    def is_number(self) -> np.ndarray:
        return ~np.isnan(self.numbers["."]) | ~np.isnan(self.numbers[","])

    @property
    def is_word(self) -> np.ndarray:
        return self.is_present & ~self.is_number


@dataclasses.dataclass(frozen=True, eq=False)
class Cells:
    """A cell is `texts.all[code]`, or else `parsed`, in which case its text is the empty one.

    The empty text has code 0. `mark` is the decimal mark that `parsed` was read with, if any.
    """

    parsed: np.ndarray
    codes: np.ndarray
    texts: Texts
    mark: str | None = None

    @classmethod
    def of(cls, column: pd.Series, mark: str | None = None) -> "Cells":
        """From numbers, or from anything else as texts."""
        if column.dtype.kind in "iuf":
            parsed = column.to_numpy(float, na_value=np.nan)
            if (infinite := np.isinf(parsed)).any():
                codes = infinite.astype(np.int32)
                return cls(np.where(infinite, np.nan, parsed), codes, Texts(["", "inf"]), mark)
            return cls(parsed, _all(0, len(parsed)), Texts([""]), mark)
        if column.dtype == object:
            # Such texts are mostly all different, and would be hashed twice for nothing.
            codes, texts = _distinct([*map(str.strip, map(str, column.to_numpy(na_value="")))])
            return cls(_all(np.nan, len(codes)), codes, texts)
        places, distinct = pd.factorize(column.array)
        # A gap has place -1, and so finds the last entry.
        renumbered, texts = _distinct([*(str(text).strip() for text in distinct.tolist()), ""])
        return cls(_all(np.nan, len(places)), renumbered[places], texts)

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        if len(parts) == 1:
            return parts[0]
        rows = sum(len(part.codes) for part in parts)
        parsed, codes = _all(np.nan, rows), _all(0, rows)
        if any(part.is_parsed.any() for part in parts):
            parsed = np.concatenate([part.parsed for part in parts])
        renumbered, texts = _distinct(np.concatenate([part.texts.all for part in parts]))
        if len(texts.all) > 1:
            starts = np.cumsum([0, *(len(part.texts.all) for part in parts[:-1])])
            codes = np.concatenate(
                [renumbered[start:][part.codes] for start, part in zip(starts, parts, strict=True)]
            )
        marks = {part.mark for part in parts if part.mark and part.has_fractions}
        return cls(parsed, codes, texts, marks.pop() if len(marks) == 1 else None)

    def take(self, rows: np.ndarray | slice) -> "Cells":
        parsed = self.parsed[rows]
        codes = self.codes[rows] if len(self.texts.all) > 1 else _all(0, len(parsed))
        return dataclasses.replace(self, parsed=parsed, codes=codes)

    def holding(self, texts: np.ndarray) -> np.ndarray:
        """From a mask of the texts to one of the rows."""
        if not texts[1:].any():
            return ~self.is_filled if texts[0] else np.zeros(len(self.codes), bool)
        return texts[self.codes] & ~self.is_parsed

    def emptied(self, rows: np.ndarray) -> "Cells":
        parsed, codes = np.where(rows, np.nan, self.parsed), np.where(rows, 0, self.codes)
        return dataclasses.replace(self, parsed=parsed, codes=codes)

    def text(self, row: int) -> str:
        value = self.parsed[row]
        return self.texts.all[self.codes[row]] if np.isnan(value) else plain(value)

    def as_texts(self) -> "Cells":
        if not self.is_parsed.any():
            return self
        codes, values = pd.factorize(self.parsed)
        renumbered, texts = _distinct([*self.texts.all, *map(plain, values)])
        codes = np.where(self.is_parsed, codes + len(self.texts.all), self.codes)
        return Cells(np.full(len(codes), np.nan), renumbered[codes], texts)

    def numbers(self, mark: str) -> np.ndarray:
        if not self.texts.is_number.any():
            return self.parsed
        return np.where(self.is_parsed, self.parsed, self.texts.numbers[mark][self.codes])

    def share(self, texts: np.ndarray) -> float:
        """The share of the filled cells that hold one of these texts."""
        return self.counts[texts & self.is_present].sum() / max(self.filled, 1)

    @functools.cached_property
    def is_parsed(self) -> np.ndarray:
        return ~np.isnan(self.parsed)

    @functools.cached_property
    def is_filled(self) -> np.ndarray:
        return self.is_parsed | (self.codes > 0) if len(self.texts.all) > 1 else self.is_parsed

    @functools.cached_property
    def has_fractions(self) -> bool:
        return has_fractions(self.parsed)

    @functools.cached_property
    def counts(self) -> np.ndarray:
        if len(self.texts.all) == 1:
            return np.array([len(self.codes)])
        return np.bincount(self.codes, minlength=len(self.texts.all))

    @functools.cached_property
    def is_present(self) -> np.ndarray:
        """A mask of the texts that occur in these rows, and are no gaps."""
        return self.texts.is_present & (self.counts > 0)

    @functools.cached_property
    def filled(self) -> int:
        return int(self.counts[self.is_present].sum() + np.count_nonzero(self.is_parsed))

    @functools.cached_property
    def is_numeric(self) -> bool:
        """By rows or by distinct values, so that one word, however frequent, hides no numbers."""
        if not self.filled:
            return False
        if self.share(self.texts.is_word) <= 0.5:
            return True
        words = (self.is_present & self.texts.is_word).sum()
        numbers = self.is_present.sum() - words + len(pd.unique(self.parsed[self.is_parsed]))
        return bool(numbers > max(2, words))

    @functools.cached_property
    def marks(self) -> list[str]:
        """The decimal marks under which all numbers can be read."""
        numbers = self.is_present & self.texts.is_number
        return [
            mark
            for mark, values in self.texts.numbers.items()
            if not np.isnan(values[numbers]).any()
            and (self.mark in (None, mark) or not self.has_fractions)
        ]


def has_fractions(values: np.ndarray) -> bool:
    """The first rows usually tell."""
    return any((np.abs(part - np.rint(part)) > 0).any() for part in (values[:1000], values))


def _all(value: float, rows: int) -> np.ndarray:
    """Takes no memory. Most columns hold only numbers, or only texts."""
    return np.broadcast_to(np.int32(0) if value == 0 else value, rows)


def point_note(example: str) -> str:
    return (
        f"Read the point in {example} as a decimal point; if it marks thousands, pass "
        f"--decimal ','."
    )


def plain(value: float) -> str:
    return f"{value:.15g}"


def _distinct(texts: Sequence[str] | np.ndarray) -> tuple[np.ndarray, Texts]:
    codes, distinct = pd.factorize(np.array(["", *texts], dtype=object))
    return codes[1:].astype(np.int32), Texts(distinct)
