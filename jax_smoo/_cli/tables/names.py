"""Comparing names as people do, and listing them in a message."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence


def tidy(name: str) -> str:
    """Returns the name with composed accents and single spaces, and without zero-width spaces."""
    composed = unicodedata.normalize("NFC", name)
    visible = composed.replace("\u200b", "").replace("\ufeff", "")
    return " ".join(visible.split())


def fold(name: str) -> str:
    """Returns a form in which names are equal if they differ only in letter case or typography."""
    return unicodedata.normalize("NFKC", tidy(name)).casefold()


def words(name: str) -> list[str]:
    """Returns the words of a name: `storeNo.` and `Store_no` both give `store`, `no`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[^\W_]+|#", fold(spaced))


def some(items: Iterable[object], most: int = 3) -> str:
    """Lists the first `most` items, and says how many more there are."""
    listed = [str(item) for item in items]
    more = f" and {len(listed) - most:,} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + more


def quoted(names: Iterable[str], most: int = 3) -> str:
    return some((f"{name!r:.60}" for name in names), most)


def as_flag(flag: str, value: str) -> str:
    """Returns a flag and its value as they have to be typed."""
    # On its own, a value with a leading dash would be taken for a flag.
    separator = "=" if value.startswith("-") else " "
    return f"{flag}{separator}{value!r}"


def unknown(name: str, names: Sequence[str], where: str = "") -> str:
    """Returns the message for a column that is not among `names`, with the nearest of them."""
    by_fold = {fold(known): known for known in names}
    matches = difflib.get_close_matches(fold(name), by_fold, cutoff=0.5)
    near = [repr(by_fold[match]) for match in matches]
    hint = f"Did you mean {' or '.join(near)}? " if near else ""
    return f"there is no column {name!r}{where}. {hint}The columns are {quoted(names, 30)}."
