// Keeps the view in the page's address, so that a reload or a link shows the same.
import { allLanes, columns, content } from "content";
import { parsed } from "numbers";
import { LASTING, afterChange, change, view } from "view";

const SIDES = ["least.", "largest."];
const keyOf = (c) => columns[c]?.key ?? "";

function addressOfView() {
  const entries = new URLSearchParams();
  for (const [c, ends] of Object.entries(view.limits)) {
    ends.forEach((end, side) => end !== null && entries.append(SIDES[side] + keyOf(c), end));
  }
  for (const kind of view.hidden) entries.append("hide", content.kinds[kind].name);
  if (view.selected !== null) entries.append("lane", view.selected);
  entries.append(view.isDescending ? "down" : "up", keyOf(view.sort));
  // These come last and are required, so a link that was cut short sets no half of a limit.
  for (const name of ["colour", "x", "y"]) entries.append(name, keyOf(view[name]));
  return `#${entries}`;
}

// Returns null unless all of the address makes sense.
function viewOfAddress(address) {
  const found = { limits: {}, hidden: [], selected: null };
  const numbers = [];
  const checked = (number) => {
    numbers.push(number);
    return number;
  };
  const column = (key) => checked(columns.findIndex((other) => other.key === key));
  const columnOrState = (key) => (key === "" ? null : column(key));

  for (const [name, text] of new URLSearchParams(address.slice(1))) {
    const side = SIDES.findIndex((prefix) => name.startsWith(prefix));
    if (side >= 0) {
      const c = column(name.slice(SIDES[side].length));
      if (c === 0 || !Number.isFinite(parsed(text))) return null;
      found.limits[c] ??= [null, null];
      found.limits[c][side] = parsed(text);
    } else if (name === "hide") {
      found.hidden.push(checked(content.kinds.findIndex((kind) => kind.name === text)));
    } else if (name === "lane") {
      found.selected = checked(allLanes.indexOf(parsed(text)));
    } else if (name === "up" || name === "down") {
      found.sort = columnOrState(text);
      found.isDescending = name === "down";
    } else if (name === "colour") {
      found.colour = columnOrState(text);
    } else if (name === "x" || name === "y") {
      found[name] = column(text);
    } else {
      return null;
    }
  }
  const isWhole = LASTING.every((name) => name in found);
  return isWhole && !numbers.includes(-1) ? found : null;
}

export function connectAddress() {
  const follow = () => change(viewOfAddress(location.hash) ?? content.view);
  follow();
  addEventListener("hashchange", follow);
  afterChange([...LASTING, "isDragging"], () => {
    if (view.isDragging) return;
    try {
      history.replaceState(null, "", addressOfView());
    } catch {
      // A preview or a sandboxed frame may have no address to change.
    }
  });
}
