"""`Front.explore`: one web page, which is saved as a file or shown in a notebook's frame.

Bokeh draws the charts, as it needs no WebGL and ships its JavaScript in its Python package. Plotly
and Vega-Lite were several times slower to open 10,000 lanes without a graphics card. All that a
person operates is plain HTML, so that keyboards and fingers work as on any page; Bokeh's own table
takes the focus and accepts pasted numbers. `scripts/main.js` lists the parts.
"""

try:
    import anywidget  # noqa: F401
    import bokeh  # noqa: F401
except ImportError as error:
    raise ImportError(
        "explore needs Bokeh and anywidget: pip install bokeh anywidget, or in a clone of "
        "jax_smoo, pip install '.[explore]'."
    ) from error
