// The scatter plot, with its error bars.
import { COLOURING, coloursOf, themed } from "colours";
import { columns, content, find, kindOf } from "content";
import { connectMarks, connectPointer } from "pointing";
import { Scale } from "scales";
import { FILTERS, isPaused, lanes, on, view } from "view";

// The share of an axis that is added at each end.
const MARGIN = 0.05;
// In pixels: the room for a label of the horizontal axis.
const TICK_WIDTH = 90;

function placesOf(chosen) {
  const along = (c) => chosen.map((lane) => columns[c].values[lane]);
  return { x: along(view.x), y: along(view.y) };
}

// A bar reaches one standard error to either side, along each axis that has errors.
function errorBars(scales) {
  const bars = { x0: [], y0: [], x1: [], y1: [], colour: [] };
  const colours = coloursOf(lanes.drawn);
  for (const [name, other] of ["xy", "yx"]) {
    const { values, errors } = columns[view[name]];
    if (errors === null) continue;
    // A logarithmic axis has no place for an end at or below 0.
    const floor = scales[name].valueAt(-1);
    lanes.drawn.forEach((lane, i) => {
      const error = columns[errors].values[lane];
      if (!(error > 0)) return;
      bars[`${name}0`].push(Math.max(values[lane] - error, floor));
      bars[`${name}1`].push(values[lane] + error);
      for (const end of "01") bars[other + end].push(columns[view[other]].values[lane]);
      bars.colour.push(colours[i]);
    });
  }
  return bars;
}

export function connectScatter(figure, bokehScales) {
  const layer = (name) => figure.renderers.find((renderer) => renderer.name === name);
  const axes = { x: figure.below[0], y: figure.left[0] };

  function fit(name, mostTicks) {
    const { label } = columns[view[name]];
    const scale = Scale.of(view[name], lanes.drawn);
    const ends = { start: scale.valueAt(-MARGIN), end: scale.valueAt(1 + MARGIN) };
    figure[`${name}_range`].setv(ends);
    figure[`${name}_scale`] = bokehScales[name][Number(scale.isLog)];
    const ticks = scale.ticks(mostTicks);
    axes[name].ticker.ticks = ticks.map(([value]) => value);
    axes[name].major_label_overrides = new Map(ticks);
    find(`${name}-title`).textContent = scale.isLog ? `${label} (log scale)` : label;
    return scale;
  }

  on([...FILTERS, ...COLOURING, "x", "y"], () => {
    if (isPaused()) return;
    const across = Math.max(4, find("scatter").clientWidth / TICK_WIDTH);
    const scales = { x: fit("x", across), y: fit("y") };
    layer("lanes").data_source.data = {
      ...placesOf(lanes.drawn),
      marker: lanes.drawn.map((lane) => content.kinds[kindOf[lane]].marker),
      colour: coloursOf(lanes.drawn),
    };
    layer("bars").data_source.data = errorBars(scales);
    layer("bars").glyph.line_alpha = Math.min(0.6, 6 / Math.sqrt(lanes.drawn.length));
  });

  on(["isDark"], () => {
    for (const axis of Object.values(axes)) axis.major_label_text_color = themed("--ink");
    for (const grid of figure.center) grid.grid_line_color = themed("--rule");
  });

  connectMarks(figure, ["x", "y"], placesOf);
  connectPointer(find("scatter"), (event) => {
    const { left, top } = find("scatter").getBoundingClientRect();
    const { x_scale, y_scale } = Bokeh.index.find_one(figure).frame;
    return (lane) =>
      Math.hypot(
        left + x_scale.compute(columns[view.x].values[lane]) - event.clientX,
        top + y_scale.compute(columns[view.y].values[lane]) - event.clientY,
      );
  });
}
