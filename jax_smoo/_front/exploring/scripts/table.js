// The shortlist as a table. Only the rows near those in sight exist, so any number of lanes will do.
import { allLanes, columns, element, find, kindOf, stateOf } from "content";
import { valueText } from "numbers";
import { FILTERS, change, isPaused, lanes, limitsOf, on, view } from "view";

// In pixels, as in `page.css`.
const ROW_HEIGHT = 28;
const SCROLL_BAR = 18;
const ROWS_IN_SIGHT = 9;
// The rows exist in blocks: the one in sight, and one to either side.
const BLOCK = 35;

const scroller = find("table");
const head = scroller.querySelector("thead");
const body = scroller.querySelector("tbody");
const headings = [...head.querySelectorAll("th")];
// The column of the states has no number.
const columnOf = (heading) => (heading.dataset.column ? Number(heading.dataset.column) : null);
let order = [];
let firstRow = null;

// Lanes without a value come last, whichever way it is sorted.
export function sortedShortlist() {
  const keyOf = (lane) => (view.sort === null ? -kindOf[lane] : columns[view.sort].values[lane]);
  const sign = view.isDescending ? -1 : 1;
  const known = lanes.shortlist.filter((lane) => !Number.isNaN(keyOf(lane)));
  const unknown = lanes.shortlist.filter((lane) => Number.isNaN(keyOf(lane)));
  known.sort((a, b) => sign * (keyOf(a) - keyOf(b)) || a - b);
  return [...known, ...unknown];
}

function rowOf(lane, place) {
  const cells = columns.map((_, c) => element("td", {}, valueText(c, lane, limitsOf(c))));
  cells.splice(1, 0, element("td", {}, stateOf(lane)));
  const row = element("tr", { id: `row${lane}`, ariaRowIndex: place + 2 }, ...cells);
  row.dataset.lane = lane;
  return row;
}

function spacer(rows) {
  const row = element("tr", { ariaHidden: "true" });
  row.style.height = `${rows * ROW_HEIGHT}px`;
  return row;
}

function drawRows() {
  const block = Math.floor(scroller.scrollTop / ROW_HEIGHT / BLOCK);
  const first = Math.max(0, Math.min((block - 1) * BLOCK, order.length - 3 * BLOCK));
  if (first === firstRow) return;
  firstRow = first;
  const near = order.slice(first, first + 3 * BLOCK);
  const rows = near.map((lane, i) => rowOf(lane, first + i));
  body.replaceChildren(spacer(first), ...rows, spacer(order.length - first - near.length));
  markSelected();
  // A column keeps its width when its longest number is scrolled away.
  const widths = headings.map((heading) => heading.offsetWidth);
  headings.forEach((heading, k) => (heading.style.minWidth = `${widths[k]}px`));
}

function markSelected() {
  for (const row of body.querySelectorAll("[data-lane]")) {
    row.ariaSelected = Number(row.dataset.lane) === view.selected;
  }
}

function drawFromTop() {
  order = sortedShortlist();
  firstRow = null;
  scroller.scrollTop = 0;
  for (const heading of headings) {
    const direction = view.isDescending ? "descending" : "ascending";
    heading.ariaSort = columnOf(heading) === view.sort ? direction : null;
    heading.style.minWidth = "";
  }
  scroller.firstElementChild.ariaRowCount = order.length + 1;
  drawRows();
}

// This scrolls the table alone, and never the page.
function revealSelected() {
  const place = order.indexOf(view.selected);
  if (place >= 0) {
    const room = scroller.clientHeight - head.offsetHeight - ROW_HEIGHT;
    const top = place * ROW_HEIGHT;
    scroller.scrollTop = Math.min(top, Math.max(top - room, scroller.scrollTop));
    drawRows();
  }
  markSelected();
}

function selectRow(place) {
  if (!order.length) return;
  const nearest = Math.min(order.length - 1, Math.max(0, place));
  change({ selected: order[nearest], hovered: null });
  revealSelected();
  scroller.scrollIntoView({ block: "nearest" });
}

function selectByKey(event) {
  const place = order.indexOf(view.selected);
  const targets = {
    ArrowDown: place + 1,
    ArrowUp: place - 1,
    PageDown: place + ROWS_IN_SIGHT,
    PageUp: place - ROWS_IN_SIGHT,
    Home: 0,
    End: order.length - 1,
    Enter: place,
    " ": place,
  };
  if (event.key === "Escape") change({ selected: null });
  if (!(event.key in targets) || !order.length) return;
  event.preventDefault();
  selectRow(targets[event.key]);
}

function fitHeight() {
  const rows = Math.min(allLanes.length, ROWS_IN_SIGHT);
  scroller.style.height = `${head.offsetHeight + rows * ROW_HEIGHT + SCROLL_BAR}px`;
}

export function connectTable() {
  for (const heading of headings) {
    const sort = columnOf(heading);
    heading.onclick = () => change({ sort, isDescending: view.sort === sort && !view.isDescending });
  }
  // From a heading, the way to the rows need not lead past all other headings.
  head.onkeydown = (event) => {
    if (event.key !== "ArrowDown") return;
    event.preventDefault();
    body.focus({ preventScroll: true });
    selectRow(0);
  };
  body.onkeydown = selectByKey;
  // A click would come too late: leaving a limit's field replaces the rows before the release.
  body.onmousedown = (event) => {
    const row = event.target.closest("[data-lane]");
    if (row && event.button === 0) change({ selected: Number(row.dataset.lane) });
  };
  scroller.onscroll = drawRows;

  on([...FILTERS, "sort", "isDescending"], () => isPaused() || drawFromTop());
  fitHeight();
  new ResizeObserver(() => requestAnimationFrame(fitHeight)).observe(head);
  on(["selected"], revealSelected);
}
