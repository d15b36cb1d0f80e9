"""Columns of numbers that name things and measure nothing."""

import re

import numpy as np

from jax_smoo._cli.tables.cells import has_fractions
from jax_smoo._cli.tables.limits import MAX_LABELS
from jax_smoo._cli.tables.names import as_flag, words

_ID_NAME = re.compile(
    r"(?i:(?:^|[ _.-])(?:id|uuid|guid)|^(?:index|idx|row|no\.?|nr\.?|#|unnamed: 0))$|[a-z]I[dD]$"
)
_DATE_NAME = re.compile(r"(?:^|[ _.-])(?:date|datetime|timestamp)$", re.IGNORECASE)
_THINGS = (
    "subject|subj|participant|patient|person|respondent|individual|volunteer|proband|user|customer"
    "|client|employee|student|pupil|member|account|household|animal|mouse|rat|chick|specimen"
    "|store|shop|school|hospital|clinic|firm|company|site|station|plot|batch|device|sensor|machine"
    "|player|rater|driver|vendor|supplier"
)
# These alone could be quantities.
_NUMBERED = (
    "case|sample|record|row|serial|order|invoice|ticket|item|product|part|unit|lot|run|trial|test"
    "|obs|observation|building|house|group|team|id|ref|reference|phone|engine|vehicle|cust|emp"
    "|herd|farm|cent(?:er|re)|district|county|city|region|country|cluster|branch|meter|dept"
)
_NUMBER = "no|nr|nbr|num|number|nummer|code|key|id|idx|index"
_ID_WORDS = re.compile(
    rf"(?:{_THINGS})|(?:.* )?(?:{_THINGS}|{_NUMBERED}) ?(?:{_NUMBER}|#)|id .+|.+ (?:code|key)"
    r"|.*[^s] #|(?:.* )?(?:identifier|zip|zipcode|postcode|fips|sku|ssn|mrn|isbn|plz)"
    r"|[psu]id|seqn|rownames|rowid|(?:sl|sr|s) no"
)
_ORDERED = re.compile(
    r"year|yr|month|mnth|week|wk|day|date|hour|min|sec|time|period|quarter|season|age|dose|level"
    r"|step|epoch|round|wave|cycle|grade|size|count|rank|score|jahr|monat|tag|^t$"
)
_USE = "name it in --features to use it"


def reason_to_leave_out(name: str, present: np.ndarray) -> str | None:
    """Returns why a column holds dates or IDs, or None if it may hold a quantity.

    `present` has the column's numbers without its gaps, in the order of the rows.
    """
    if _DATE_NAME.search(name):
        return f"looks like dates written as numbers ({_USE})"
    if has_fractions(present):
        return None

    counts_up = len(present) >= 10 and (np.diff(present) == 1).mean() > 0.9
    has_id_words = _ID_WORDS.fullmatch(" ".join(words(name)))
    has_id_name = _ID_NAME.search(name)
    if not (has_id_name or has_id_words or counts_up):
        return None

    distinct = len(np.unique(present))
    if name == "NO" and distinct < len(present) / 2 and not counts_up:
        # Nitric oxide.
        return None
    # Two numbers say the same as two labels.
    is_named = has_id_words and distinct > 2 and present.min() >= 0
    is_row_number = counts_up and present.min() in (0, 1) and distinct == len(present)
    if not (has_id_name or is_named or is_row_number):
        return None

    if distinct > min(len(present) / 2, MAX_LABELS):
        return f"looks like an ID or a row number ({_USE})"
    return (
        f"looks like an ID that repeats, and no quantity (pass {as_flag('--categorical', name)} "
        f"for a label per value, or {_USE} as a number)"
    )


def suspicion(name: str, present: np.ndarray) -> str | None:
    """Returns what makes a column look like an ID, where its name does not settle it."""
    if len(present) < 20 or has_fractions(present) or present.min() < 0:
        return None
    distinct = np.unique(present)
    if len(distinct) >= 5 and re.fullmatch(_NUMBERED, " ".join(words(name))):
        return "holds whole numbers under the name of a thing"
    is_years = distinct[0] >= 1500 and distinct[-1] <= 2200
    if len(distinct) < 8 or is_years or _ORDERED.search(name.lower()):
        return None

    steps = np.diff(present)
    counts_up = ((steps == 0) | (steps == 1)).all()
    if counts_up and (distinct[0] in (0, 1) or distinct[0] >= 100):
        return "counts up through the table"

    is_in_blocks = np.count_nonzero(steps) < len(distinct)
    least_digits = 4 if is_in_blocks else 5
    digits = {len(f"{value:.0f}") for value in distinct[[0, -1]]}
    is_code = len(digits) == 1 and min(digits) >= least_digits
    if is_code and len(distinct) <= len(present) / 3 and (distinct % 10).any():
        return "repeats a few long numbers"
    return None
