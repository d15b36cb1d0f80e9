"""The variables that the page shows, under the labels of `explore(names=)`."""

import collections
from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np

from jax_smoo._base.checks import listing
from jax_smoo._base.types import Params
from jax_smoo._front import columns
from jax_smoo._front.columns import Address

# A list of texts, or a tree like the parameters with texts as its leaves.
Names: TypeAlias = Sequence[str] | Params | None

# Of a design with more variables, only those are shown that were given names.
MOST_VARIABLES = 24


def shown_variables(params: Params, names: Names, taken: Collection[str]) -> columns.Columns:
    """Returns their columns. `taken` are the names of the front's other columns."""
    count = columns.count_parameters(params)
    if names is None:
        return columns.of_parameters(params, taken) if count <= MOST_VARIABLES else []
    if count > columns.MOST_PARAMETERS:
        raise ValueError(
            f"names labels the variables, but there are {count:,}, and a page takes at most "
            f"{columns.MOST_PARAMETERS:,}. Add the numbers that matter with front.annotate."
        )

    variables = columns.of_parameters(params, taken)
    defaults = [name for name, _ in variables]
    labels = _labels(jax.tree.map(_as_plain, names), columns.addresses_of(params), defaults)
    shown = [
        (label or default, values)
        for label, (default, values) in zip(labels, variables, strict=True)
        if label or count <= MOST_VARIABLES
    ]
    uses = collections.Counter([*set(taken), *(name for name, _ in shown)])
    repeated = [name for name, times in uses.items() if times > 1]
    if repeated:
        raise ValueError(
            f"names gives {listing(repeated)} to a variable, but another column has that name too; "
            f"give each its own."
        )
    return shown


def _as_plain(leaf: object) -> object:
    """Returns an array or an index of texts as lists."""
    return np.asarray(leaf).tolist() if hasattr(leaf, "tolist") else leaf


def _labels(names: Names, addresses: list[Address], defaults: list[str]) -> list[str | None]:
    """Returns each variable's label, or None."""
    leaves = jax.tree.leaves_with_path(names, is_leaf=lambda leaf: leaf is None)
    given = {columns.address_of(path): label for path, label in leaves}
    for label in given.values():
        if not (label is None or (isinstance(label, str) and label.strip())):
            raise TypeError(
                f"names must hold texts that are not empty, in a list or in a tree like the "
                f"parameters; it has {label!r:.60}."
            )

    is_list = isinstance(names, list | tuple) and all(len(address) == 1 for address in given)
    if is_list and len(given) == len(addresses):
        _check_order(list(given.values()), defaults)
        return list(given.values())

    if not _fits(given, addresses):
        raise ValueError(
            f"names must have a text for each of the {len(defaults)} variables, which are "
            f"{listing(defaults)}: as a list in that order, or as a tree like the parameters. Got "
            f"{names!r:.200}."
        )
    return [_label_at(given, address) for address in addresses]


def _fits(given: Collection[Address], addresses: list[Address]) -> bool:
    """Returns whether every label has a variable, and no list of labels is too short."""
    places = [_place_in(given, address) for address in addresses]
    # A dictionary may leave keys out, but a list that is too short has probably slipped.
    lists = {address[:-1] for address in given if address and isinstance(address[-1], int)}
    unnamed = [address for address, place in zip(addresses, places, strict=True) if place is None]
    is_short = any(address[: len(start)] == start for address in unnamed for start in lists)
    return not is_short and set(given) <= set(places)


def _label_at(given: Mapping[Address, str | None], address: Address) -> str | None:
    """Returns a variable's own label, or that of its array with a subscript."""
    place = _place_in(given, address)
    if place is None or given[place] is None:
        return None
    rest = ", ".join(map(str, address[len(place) :]))
    return f"{given[place]}[{rest}]" if rest else given[place]


def _place_in(given: Collection[Address], address: Address) -> Address | None:
    """Returns the address of the label for this variable, or for the array that holds it."""
    starts = (address[:length] for length in range(len(address) + 1))
    return next((start for start in starts if start in given), None)


def _check_order(labels: list[str | None], defaults: list[str]) -> None:
    """JAX sorts a dictionary's keys, so a list in the order of writing would mislabel them."""
    for label, default in zip(labels, defaults, strict=True):
        words = "".join(x if x.isalnum() or x == "_" else " " for x in label or "").lower().split()
        others = [name for name in defaults if name.lower() in words[:1]]
        if others and default.lower() not in words:
            raise ValueError(
                f"names gives the label {label!r} to the variable {default!r}, as a list follows "
                f"the order {listing(defaults)}. Pass a tree like the parameters, as in "
                f"names={{{others[0]!r}: {label!r}}}."
            )
