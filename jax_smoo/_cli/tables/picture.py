"""`front.png`: the front on the training rows and on the held-out rows, with readable names."""

import dataclasses
import textwrap
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.figure import Figure

from jax_smoo import plots
from jax_smoo._front.front import Front

# The characters that fit along an axis, by the number of targets.
ROOM = {2: 48, 3: 22}
ROOM_BETWEEN_LINES = 11
LONGEST = 240


def save(path: Path, front: Front, tested: np.ndarray | None) -> list[str]:
    """Writes the picture, and returns a note on any names that could not be drawn."""
    families, lacking = fonts_for("".join(front.names))
    with matplotlib.rc_context({"font.family": families}):
        figure = draw(front, tested, lacking)
        figure.savefig(path, dpi=150)
    unnamed = [
        f"target {number} is {name!r}"
        for number, name in enumerate(front.names, 1)
        if lacking & set(name)
    ]
    if not unnamed:
        return []
    return [f"Some names cannot be drawn here, so in the picture {', '.join(unnamed)}."]


def draw(front: Front, tested: np.ndarray | None, lacking: set[str]) -> Figure:
    """Returns a figure with a panel for the training rows, and one for any held-out rows.

    `tested` holds every lane's errors on the held-out rows, `(lanes, q)`. A name with one of the
    characters in `lacking` is replaced by its target's number.
    """
    count = len(front.names)
    knee = front.knee()
    panels = 1 if tested is None else 2
    if count <= 3:
        rows, columns = 1, panels
        width, height = 6.4, 5.4
    else:
        # Parallel coordinates are wide, so their panels stand above each other.
        rows, columns = panels, 1
        width, height = max(6.4, 1.05 * count), 4.2
    labels, key = _labels(front.names, lacking, line_length=int(12 * width * columns))
    key_height = 0.19 * len(key) + 0.1 if key else 0

    figure = Figure((width * columns, height * rows + key_height), layout="constrained")
    figure.suptitle("Standardised mean squared errors; the star is the knee", fontsize=11)
    projection = "3d" if count == 3 else None
    axes = [
        figure.add_subplot(rows, columns, place + 1, projection=projection)
        for place in range(panels)
    ]

    trained = dataclasses.replace(front, names=labels)
    trained.plot(axes[0], chosen=knee).set_title("training rows", fontsize=10)
    if tested is not None:
        held_out = dataclasses.replace(trained, values=tested)
        plots.fronts({"training": trained, "held-out": held_out}, axes[1], chosen=knee)
        axes[1].set_title("the same models on the held-out rows", fontsize=10)
    if key:
        figure.supxlabel("\n".join(key), x=0.02, ha="left", fontsize=9, parse_math=False)
    return figure


def _labels(
    names: Sequence[str], lacking: set[str], line_length: int
) -> tuple[tuple[str, ...], list[str]]:
    """Returns a short label for each axis, and the lines of a key to the names that were cut."""
    room = ROOM.get(len(names), ROOM_BETWEEN_LINES)
    labels = []
    key = []
    for number, name in enumerate(names, 1):
        is_wide = any(unicodedata.east_asian_width(character) in "WF" for character in name)
        character_width = 2 if is_wide else 1
        fitting = room // character_width
        if lacking & set(name):
            labels.append(f"target {number}")
        elif len(name) > fitting:
            beginning = name[: max(fitting - 5, 2)].rstrip()
            labels.append(f"[{number}] {beginning}\u2026")
            key += _key_entry(number, name, line_length // character_width)
        else:
            labels.append(name)
    if len(set(labels)) < len(labels):
        labels = [f"{label} ({number})" for number, label in enumerate(labels, 1)]
    return tuple(labels), key


def _key_entry(number: int, name: str, line_length: int) -> list[str]:
    if len(name) > LONGEST:
        name = f"{name[: LONGEST - 40]}\u2026{name[-40:]}"
    return textwrap.wrap(f"[{number}] {name}", line_length, subsequent_indent="     ")


def fonts_for(text: str) -> tuple[list[str], set[str]]:
    """Returns installed families that together draw the text, and the characters left undrawn."""
    families = list(matplotlib.rcParams["font.family"])
    characters = set(text)
    default_font = font_manager.findfont(font_manager.FontProperties())
    lacking = characters - _drawn(default_font, characters)

    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        if not lacking:
            break
        is_regular = font.style == "normal" and font.weight == 400
        # The last resort has a box for every character.
        if not is_regular or "Last" in font.name:
            continue
        drawn = _drawn(font.fname, lacking)
        if drawn:
            families.append(font.name)
            lacking -= drawn

    # matplotlib garbles scripts that join their letters or run leftwards, at least along a slant.
    garbled = {c for c in characters if unicodedata.bidirectional(c) in ("R", "AL", "NSM")}
    return families, lacking | garbled


def _drawn(path: str, characters: set[str]) -> set[str]:
    """Returns those of the characters that the font in this file can draw."""
    try:
        font = font_manager.get_font(path)
    except (OSError, RuntimeError):
        return set()
    return {c for c in characters if font.scalable and font.get_char_index(ord(c))}
