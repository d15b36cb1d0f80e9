// The parallel coordinates. Bokeh draws the lines, and each axis is an element above them.
import { COLOURING, coloursOf } from "colours";
import { columns, content, element, find } from "content";
import { connectMarks, connectPointer } from "pointing";
import { Scale } from "scales";
import { FILTERS, isPaused, lanes, limitsOf, on, view } from "view";

// An axis reaches out to a limit that lies within this share of its length beyond the lanes.
const NEAR = 0.5;

export const axes = content.axes.map((c) => ({ c, track: find(`track${c}`), scale: null }));
export const clamped = (share) => Math.min(1, Math.max(0, share));
// Where the lower and the upper handle of an axis stand.
export const handleShares = ({ c, scale }) =>
  limitsOf(c).map((end, side) => (end === null ? side : clamped(scale.share(end))));

const heightsOf = (lane) => axes.map(({ c, scale }) => scale.share(columns[c].values[lane]));
const percent = (share) => `${100 * share}%`;

function linesOf(chosen) {
  const places = axes.map((_, k) => k);
  return { xs: chosen.map(() => places), ys: chosen.map(heightsOf) };
}

function rescale(axis) {
  const ofLanes = Scale.of(axis.c, lanes.drawn);
  const isNear = (end) => !lanes.drawn.length || Math.abs(ofLanes.share(end) - 0.5) <= 0.5 + NEAR;
  const ends = limitsOf(axis.c).filter((end) => Number.isFinite(ofLanes.share(end)) && isNear(end));
  axis.scale = ends.reduce((scale, end) => scale.including(end), ofLanes);

  const ticks = axis.scale.ticks().map(([value, text]) => {
    const tick = element("span", {}, text);
    tick.style.bottom = percent(axis.scale.share(value));
    return tick;
  });
  axis.track.querySelector(".ticks").replaceChildren(...ticks);
  const notes = [columns[axis.c].isMaximised && "more is better", axis.scale.isLog && "log scale"];
  find(`note${axis.c}`).textContent = notes.filter(Boolean).join(", ");
}

function placeHandles(axis) {
  const shares = handleShares(axis);
  axis.track.querySelectorAll(".handle").forEach((handle, side) => {
    handle.style.bottom = percent(shares[side]);
    handle.classList.toggle("set", limitsOf(axis.c)[side] !== null);
  });
  const band = axis.track.querySelector(".band");
  band.hidden = !(axis.c in view.limits);
  band.style.bottom = percent(shares[0]);
  band.style.top = percent(1 - shares[1]);
}

function distanceFrom(event) {
  const { left, width } = find("parallel").getBoundingClientRect();
  const { bottom, height } = axes[0].track.getBoundingClientRect();
  const across = ((event.clientX - left) / width) * axes.length - 0.5;
  const k = Math.min(axes.length - 1, Math.max(0, across));
  if (Math.abs(k - across) > 0.1) return () => Infinity;
  return (lane) => {
    const heights = heightsOf(lane);
    const share = heights[Math.floor(k)] * (1 - (k % 1)) + heights[Math.ceil(k)] * (k % 1);
    return Math.abs(bottom - share * height - event.clientY);
  };
}

export function connectParallel(figure) {
  const lines = figure.renderers.find((renderer) => renderer.name === "lanes");
  on(FILTERS, () => {
    // Under a handle that is being dragged, the axis holds still.
    if (!view.isDragging) axes.forEach(rescale);
    axes.forEach(placeHandles);
  });
  on([...FILTERS, ...COLOURING], () => {
    if (isPaused()) return;
    lines.data_source.data = { ...linesOf(lanes.drawn), colour: coloursOf(lanes.drawn) };
    lines.glyph.line_alpha = Math.min(0.8, 4 / Math.sqrt(lanes.drawn.length));
  });
  connectMarks(figure, [], linesOf);
  connectPointer(find("parallel"), distanceFrom);
}
