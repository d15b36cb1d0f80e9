// Setting limits on a parallel axis: by a handle, or with a mouse by a stroke along the axis.
import { allLanes } from "content";
import { roundest } from "numbers";
import { axes, handleShares } from "parallel";
import { Scale } from "scales";
import { change, limitsOf, view, withLimits } from "view";

// In pixels. A shorter stroke is a click.
const LEAST_STROKE = 5;
// In pixels. A limit is the roundest number that lies so near the pointer.
const SNAP = 1;

const wholeScales = new Map(axes.map((axis) => [axis, Scale.of(axis.c, allLanes)]));

// Returns null where a limit on that side would rule out no lane at all.
function limitAt(axis, share, side) {
  const reach = SNAP / axis.track.clientHeight;
  const value = roundest(axis.scale.valueAt(share - reach), axis.scale.valueAt(share + reach));
  const { low, high } = wholeScales.get(axis);
  const isOpen = side ? share >= 1 && value >= high : share <= 0 && value <= low;
  return isOpen ? null : value;
}

// Follows the pointer from `start`. `endsAfter` gives the limits, from the share that it has risen.
function drag(axis, start, leastPixels, endsAfter) {
  const before = view.limits;
  const listening = new AbortController();
  const listen = (type, listener) => {
    const ofThisPointer = (event) => event.pointerId === start.pointerId && listener(event);
    addEventListener(type, ofThisPointer, { signal: listening.signal });
  };
  const finish = (changes) => {
    listening.abort();
    // The click that ends a drag selects no lane.
    axis.track.onclick = view.isDragging ? (event) => event.stopPropagation() : null;
    change({ ...changes, isDragging: false });
  };

  start.target.setPointerCapture(start.pointerId);
  listen("pointermove", (event) => {
    const risen = start.clientY - event.clientY;
    if (!view.isDragging && Math.abs(risen) < leastPixels) return;
    const limits = withLimits(axis.c, endsAfter(risen / axis.track.clientHeight));
    change({ limits, isDragging: true, hovered: null });
  });
  listen("pointerup", () => finish({}));
  listen("pointercancel", () => finish({ limits: before }));
}

function dragHandle(axis, side, start) {
  const [least, largest] = limitsOf(axis.c);
  const share = handleShares(axis)[side];
  drag(axis, start, 1, (risen) => {
    const end = limitAt(axis, share + risen, side);
    if (end === null) return side ? [least, null] : [null, largest];
    // One handle stops at the other.
    if (side) return [least, Math.max(end, least ?? end)];
    return [Math.min(end, largest ?? end), largest];
  });
}

function dragStroke(axis, start) {
  const { bottom, height } = axis.track.getBoundingClientRect();
  const share = (bottom - start.clientY) / height;
  drag(axis, start, LEAST_STROKE, (risen) => [
    limitAt(axis, share + Math.min(risen, 0), 0),
    limitAt(axis, share + Math.max(risen, 0), 1),
  ]);
}

export function connectDragging() {
  for (const axis of axes) {
    const handles = [...axis.track.querySelectorAll(".handle")];
    for (const handle of handles) handle.onclick = (event) => event.stopPropagation();
    axis.track.addEventListener("pointerdown", (event) => {
      if (event.button !== 0 || !event.isPrimary) return;
      axis.track.onclick = null;
      const side = handles.indexOf(event.target);
      if (side >= 0) dragHandle(axis, side, event);
      // Anywhere else, a finger or a pen scrolls the page.
      else if (event.pointerType === "mouse") dragStroke(axis, event);
    });
  }
}
