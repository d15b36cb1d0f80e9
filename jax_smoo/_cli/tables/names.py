"""Comparing names as people do, and listing them in a message."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence


def tidy(name: str) -> str:
    return " ".join(
        unicodedata.normalize("NFC", name).replace("\u200b", "").replace("\ufeff", "").split()
    )


def fold(name: str) -> str:
    return unicodedata.normalize("NFKC", tidy(name)).casefold()


def words(name: str) -> list[str]:
    """`storeNo.` and `Store_no` both give `store`, `no`."""
    return re.findall(r"[^\W_]+|#", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def some(items: Iterable[object], most: int = 3) -> str:
    listed = [str(item) for item in items]
    more = f" and {len(listed) - most:,} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + more


def quoted(names: Iterable[str], most: int = 3) -> str:
    return some((f"{name!r:.60}" for name in names), most)


def as_flag(flag: str, value: str) -> str:
    """As it has to be typed: on its own, a value with a leading dash would be taken for a flag."""
    return f"{flag}{'=' if value.startswith('-') else ' '}{value!r}"


def unknown(name: str, names: Sequence[str], where: str = "") -> str:
    by_fold = {fold(n): n for n in names}
    near = [by_fold[n] for n in difflib.get_close_matches(fold(name), by_fold, cutoff=0.5)]
    hint = f"Did you mean {' or '.join(map(repr, near))}? " if near else ""
    return f"there is no column {name!r}{where}. {hint}The columns are {quoted(names, 30)}."
