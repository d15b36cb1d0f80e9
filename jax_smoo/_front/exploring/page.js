// The body of a Bokeh callback that runs once. `charts.py` lists its arguments.
const find = (id) => document.getElementById(id);
const { source } = table;
const values = columns.map((_, c) => source.data[`c${c}`]);
const limits = new Map();
const pictures = JSON.parse(find("pictures").textContent);
const toNotebook = (message) => parent !== window && parent.postMessage(message, "*");
const selected = () => source.selected.indices[0] ?? null;
const select = (lane) => (source.selected.indices = lane === null ? [] : [lane]);
const plotted = () => ["x", "y", "colour"].map((id) => +find(id).value);
// In pixels: how near the pointer must come to a lane, or to the end of a limit.
const REACH = 14;
// With more lanes than this, the views follow a limit only once it is dropped.
const MOST_LIVE = 2000;
let drawn = [];
// The selection as the notebook knows it. An echo of that could undo a later click.
let known = JSON.parse(document.body.dataset.selected);

// Below, c is the number of a column, i that of a lane, v a value, and h a share of an axis.
const write = (c, v) => written(v, columns[c].digits);
const warp = (c, v) => (columns[c].is_log ? Math.log(v) : v);
const share = (c, v, low = columns[c].low, high = columns[c].high) =>
  Number.isFinite(v) ? (warp(c, v) - warp(c, low)) / (warp(c, high) - warp(c, low)) : NaN;
const valueAt = (c, h, low = columns[c].low, high = columns[c].high) =>
  columns[c].is_log ? low * (high / low) ** h : low + h * (high - low);
const heights = Array.from(kinds, (_, i) => axes.map((c) => share(c, values[c][i])));
const places = axes.map((_, k) => k);

function fill(layer, lanes) {
  const [x, y, c] = plotted();
  const each = (entry) => lanes.map(entry);
  const shade = (i) => palette[Math.round(255 * share(c, values[c][i]))] ?? "#CCCCCC";
  layer.data = {
    x: each((i) => values[x][i]),
    y: each((i) => values[y][i]),
    xs: each(() => places),
    ys: each((i) => heights[i]),
    marker: each((i) => looks[kinds[i]].marker),
    colour: each((i) => looks[kinds[i]].colour),
    fill: each((i) => (c < 0 ? looks[kinds[i]].colour : shade(i))),
    alpha: each(() => Math.min(0.8, 4 / Math.sqrt(lanes.length))),
  };
}

// A bar reaches one standard error to either side, along each axis that has errors.
function drawErrors() {
  const [x, y] = plotted();
  const data = { x0: [], y0: [], x1: [], y1: [], colour: [], alpha: [] };
  const error = (c, i) => values[columns[c].errors]?.[i] ?? 0;
  // A logarithmic axis has no place for an end at or below 0.
  const end = (c, v) => (columns[c].is_log ? Math.max(v, columns[c].low / 10) : v);
  for (const i of drawn)
    for (const [dx, dy] of [
      [error(x, i), 0],
      [0, error(y, i)],
    ]) {
      if (!(dx + dy > 0)) continue;
      data.x0.push(end(x, values[x][i] - dx));
      data.y0.push(end(y, values[y][i] - dy));
      data.x1.push(values[x][i] + dx);
      data.y1.push(values[y][i] + dy);
      data.colour.push(looks[kinds[i]].colour);
      data.alpha.push(Math.min(0.6, 3 / Math.sqrt(drawn.length)));
    }
  bars.data = data;
}

function fitAxis(name, c, scale) {
  const finite = drawn
    .map((i) => values[c][i])
    .filter(Number.isFinite)
    .sort((a, b) => a - b);
  const { low, high, is_log, title } = columns[c];
  const ends = finite[0] < finite.at(-1) ? [finite[0], finite.at(-1)] : [low, high];
  scatter[`${name}_range`].setv({
    start: valueAt(c, -0.05, ...ends),
    end: valueAt(c, 1.05, ...ends),
  });
  scatter[`${name}_scale`] = scale[+is_log];
  scatter[name === "x" ? "below" : "left"][0].setv({ axis_label: title, ticker: tickers[+is_log] });
}

function drawLimits() {
  const handle = (c, v, otherwise) => (Number.isFinite(v) ? share(c, v) : otherwise);
  const [bottom, top] = [0, 1].map((end) => axes.map((c) => handle(c, limits.get(c)?.[end], end)));
  bands.data = { x: places, bottom, top, alpha: axes.map((c) => (limits.has(c) ? 0.25 : 0)) };
  for (const c of axes) {
    const ends = (limits.get(c) ?? []).map((v, side) =>
      Number.isFinite(v) ? "≥≤"[side] + "\xa0" + write(c, v) : "",
    );
    find(`limit${c}`).textContent = ends.join(" ").trim();
  }
  find("clear").disabled = !limits.size;
}

function draw() {
  const isWanted = looks.map((_, k) => find(`kind${k}`)?.checked);
  const bounds = [...limits];
  const meets = (i) =>
    bounds.every(([c, [low, high]]) => kinds[i] && low <= values[c][i] && values[c][i] <= high);
  const kept = [...kinds.keys()].filter((i) => isWanted[kinds[i]] && meets(i));
  const [x, y, c] = plotted();
  drawn = kept.filter((i) => kinds[i]).sort((i, j) => kinds[i] - kinds[j]);
  table.view.filter.indices = kept;
  fill(shown, drawn);
  drawErrors();
  fitAxis("x", x, scales[0]);
  fitAxis("y", y, scales[1]);
  find("count").textContent = `${kept.length} of ${kinds.length} lanes`;
  find("bar").hidden = c < 0;
  if (c >= 0) for (const end of ["low", "high"]) find(end).textContent = write(c, columns[c][end]);
  drawLimits();
  describe();
}

function describe(hover = null) {
  const lane = hover ?? selected();
  fill(hovered, hover === null ? [] : [hover]);
  fill(chosen, drawn.includes(selected()) ? [selected()] : []);
  const isSelected = lane !== null && lane === selected();
  find("lane").textContent =
    lane === null ? "No lane selected" : `Lane ${lane}${isSelected ? ", selected" : ""}`;
  find("lane").className = isSelected ? "selected" : "";
  find("state").textContent =
    lane === null ? "Point at a lane, or click it." : source.data.state[lane];
  for (let c = 1; c < columns.length; c++)
    find(`value${c}`).textContent = lane === null ? "–" : write(c, values[c][lane]);
  if (!find("picture")) return;
  const { image, text } = pictures[lane] ?? (lane === null ? {} : pictures.other);
  find("picture").style.backgroundImage = image ? `url(${image})` : "";
  find("picture").textContent = text ?? "";
}

function nearest(distance) {
  let [lane, least] = [null, REACH];
  for (const i of drawn) if (distance(i) <= least) [lane, least] = [i, distance(i)];
  return lane;
}

function inScatter(event) {
  const [x, y] = plotted();
  const along = (c, v, { start, end }) => share(c, v, start, end);
  const apart = (c, i, v, range) => along(c, values[c][i], range) - along(c, v, range);
  const { x_range, y_range, inner_width, inner_height } = scatter;
  return nearest((i) =>
    Math.hypot(
      apart(x, i, event.x, x_range) * inner_width,
      apart(y, i, event.y, y_range) * inner_height,
    ),
  );
}

function inParallel({ x, y }) {
  const k = Math.min(axes.length - 1, Math.max(0, x));
  const at = (line) => line[Math.floor(k)] * (1 - (k % 1)) + line[Math.ceil(k)] * (k % 1);
  return Math.abs(k - x) > 0.1
    ? null
    : nearest((i) => Math.abs(at(heights[i]) - y) * parallel.inner_height);
}

for (const [chart, laneAt] of [
  [scatter, inScatter],
  [parallel, inParallel],
]) {
  chart.on_event("mousemove", (event) => describe(laneAt(event)));
  chart.on_event("mouseleave", () => describe());
  // Bokeh has other names for a slow click, and for one that soon follows another.
  for (const click of ["tap", "pressup", "doubletap"])
    chart.on_event(click, (event) => select(laneAt(event)));
}

// A drag from the end of a limit moves that end, and any other drag sets both ends anew.
let axis, anchor;
parallel.on_event("panstart", ({ x, y }) => {
  axis = Math.min(axes.length - 1, Math.max(0, Math.round(x)));
  const ends = limits.get(axes[axis]) ?? [-Infinity, Infinity];
  const [below, above] = ["bottom", "top"].map(
    (end) => Math.abs(bands.data[end][axis] - y) * parallel.inner_height,
  );
  anchor = Math.min(below, above) < REACH ? ends[+(below < above)] : limitAt(y);
});
function limitAt(height) {
  if (height <= 0) return -Infinity;
  if (height >= 1) return Infinity;
  // Rounded, so that the limit that is shown is the one that is applied.
  return +valueAt(axes[axis], height).toPrecision(columns[axes[axis]].digits);
}
parallel.on_event("pan", ({ y }) => {
  const ends = [Math.min(anchor, limitAt(y)), Math.max(anchor, limitAt(y))];
  if (ends.some(Number.isFinite)) limits.set(axes[axis], ends);
  else limits.delete(axes[axis]);
  (kinds.length > MOST_LIVE ? drawLimits : draw)();
});
parallel.on_event("panend", draw);
find("clear").onclick = () => (limits.clear(), draw());
document.onchange = draw;

source.selected.properties.indices.change.connect(() => {
  // The table would let several rows be selected.
  if (source.selected.indices.length > 1) return select(source.selected.indices.at(-1));
  describe();
  if (selected() !== known) toNotebook({ selected: (known = selected()) });
});
window.onmessage = ({ source: sender, data }) => {
  if (sender !== parent) return;
  Object.assign(pictures, data.pictures);
  select((known = data.selected));
  describe();
};

const ticks = axes.flatMap((c, k) =>
  columns[c].ticks.map((v) => [k, share(c, v), written(v, 12, 1e6)]),
);
labels.data = Object.fromEntries(
  ["x", "y", "text"].map((field, i) => [field, ticks.map((tick) => tick[i])]),
);
select(known);
draw();
new ResizeObserver(() => toNotebook({ height: document.documentElement.offsetHeight })).observe(
  document.body,
);
toNotebook({ ready: true });
