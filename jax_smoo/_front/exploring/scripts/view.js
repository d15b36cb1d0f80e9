// The state of the page. All parts change it through `change`, and follow it through `on`.
import { allLanes, columns, content, hasFailed, kindOf } from "content";
import { readsAs } from "numbers";

// With more lanes than this, the charts and the table follow a limit only once it is dropped.
const MOST_LIVE = 2000;
// The fields of `View` in `view.py`, which a file, an address and a notebook keep.
export const LASTING = Object.keys(content.view);
// The fields on which it depends which lanes are drawn.
export const FILTERS = ["limits", "hidden", "isDragging"];

export const view = { ...content.view, hovered: null, isDragging: false, isDark: false };
// The lanes that are left, and those of them that have not failed, with the best kind last.
export const lanes = { shortlist: [], drawn: [] };
const listeners = [];

export const lastingView = () => Object.fromEntries(LASTING.map((name) => [name, view[name]]));
export const isPaused = () => view.isDragging && allLanes.length > MOST_LIVE;
// The least and the largest value allowed. An open end is null.
export const limitsOf = (c) => view.limits[c] ?? [null, null];

export function withLimits(c, ends) {
  const limits = { ...view.limits, [c]: ends };
  if (ends.every((end) => end === null)) delete limits[c];
  return limits;
}

export function meets(c, lane) {
  const [least, largest] = limitsOf(c);
  const value = columns[c].values[lane];
  const isAbove = value >= (least ?? -Infinity) || readsAs(value, least);
  const isBelow = value <= (largest ?? Infinity) || readsAs(value, largest);
  return isAbove && isBelow;
}

// `View.shortlist` in `view.py` has the same rule.
function filter() {
  const limited = Object.keys(view.limits);
  const isWithin = (lane) => limited.every((c) => !hasFailed(lane) && meets(c, lane));
  const isWanted = (lane) => !view.hidden.includes(kindOf[lane]);
  lanes.shortlist = allLanes.filter((lane) => isWanted(lane) && isWithin(lane));
  lanes.drawn = lanes.shortlist.filter((lane) => !hasFailed(lane));
  lanes.drawn.sort((a, b) => kindOf[a] - kindOf[b]);
}

// Calls the listener after each change to one of these fields.
export function afterChange(fields, listener) {
  listeners.push({ fields, listener });
}

// The same, and once now.
export function on(fields, listener) {
  afterChange(fields, listener);
  listener();
}

export function change(changes) {
  const differs = (name) => JSON.stringify(changes[name]) !== JSON.stringify(view[name]);
  const changed = Object.keys(changes).filter(differs);
  Object.assign(view, changes);
  if (changed.some((name) => FILTERS.includes(name))) filter();
  for (const { fields, listener } of listeners) {
    if (fields.some((name) => changed.includes(name))) listener();
  }
}

filter();
