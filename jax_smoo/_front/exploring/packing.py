"""The page's content as the JSON that `content.js` reads. No number loses a digit."""

import base64

import numpy as np
from bokeh.palettes import Viridis256

from jax_smoo._front.exploring.content import KINDS, Content
from jax_smoo._front.exploring.view import View


class _Arrays:
    """Packs arrays, and equal ones only once, as most columns are also in the CSV."""

    def __init__(self) -> None:
        self.packed: list[dict[str, object]] = []

    def number_of(self, values: np.ndarray) -> int:
        entry = _packed(values)
        if entry not in self.packed:
            self.packed.append(entry)
        return self.packed.index(entry)


def _packed(values: np.ndarray) -> dict[str, object]:
    if values.dtype.kind in "cOSU":
        return {"texts": [str(value) for value in values.tolist()]}
    exact = values.astype(float)
    with np.errstate(all="ignore"):
        candidates = [exact.astype(dtype) for dtype in ("u1", "<f4", "<f8")]
    smallest = next(x for x in candidates if np.array_equal(x, exact, equal_nan=True))
    return {"type": smallest.dtype.name, "base64": base64.b64encode(smallest.tobytes()).decode()}


def packed(content: Content, view: View, is_in_notebook: bool) -> dict[str, object]:
    arrays = _Arrays()
    columns = [
        {
            "name": column.name,
            "key": column.key,
            "label": column.label,
            "isMaximised": column.is_maximised,
            "errors": column.errors,
            "array": arrays.number_of(column.values),
        }
        for column in content.columns
    ]
    csv = [
        {"name": name, "isFlag": values.dtype == bool, "array": arrays.number_of(values)}
        for name, values in content.csv
    ]
    states, state_of = np.unique(content.states, return_inverse=True)
    return {
        "columns": columns,
        "csv": csv,
        "axes": content.axes,
        "kinds": [kind._asdict() for kind in KINDS],
        "kindOf": arrays.number_of(content.kinds),
        "states": states.tolist(),
        "stateOf": arrays.number_of(state_of),
        "arrays": arrays.packed,
        "palette": Viridis256,
        "view": view.for_page(),
        "isInNotebook": is_in_notebook,
    }
