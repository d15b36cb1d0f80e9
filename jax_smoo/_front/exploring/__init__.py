"""`Front.explore`: one web page, which is saved as a file or shown in a notebook's frame.

Bokeh draws it, as Bokeh needs no WebGL, has a table that sorts, and ships its JavaScript in its
Python package. Plotly's parallel coordinates need WebGL, and Vega-Lite has no such table. Both were
also several times slower to open 10,000 lanes without a graphics card.
"""

try:
    import anywidget  # noqa: F401
    import bokeh  # noqa: F401
except ImportError as error:
    raise ImportError(
        "explore needs Bokeh and anywidget: pip install bokeh anywidget, or in a clone of "
        "jax_smoo, pip install '.[explore]'."
    ) from error
