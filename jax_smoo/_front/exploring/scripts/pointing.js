// What both charts do alike: a lane is pointed at, clicked, and then marked.
import { themed } from "colours";
import { FILTERS, change, lanes, on, view } from "view";

// In pixels: how near the pointer must come to a lane.
const REACH = 14;

// `distanceFrom` takes an event, and gives a function from a lane to its distance in pixels.
export function connectPointer(area, distanceFrom) {
  function laneAt(event) {
    const distance = distanceFrom(event);
    let nearest = null;
    let least = REACH;
    for (const lane of lanes.drawn) {
      const apart = distance(lane);
      if (apart <= least) [nearest, least] = [lane, apart];
    }
    return nearest;
  }

  area.addEventListener("pointermove", (event) => {
    if (event.pointerType !== "touch" && !event.buttons) change({ hovered: laneAt(event) });
  });
  area.addEventListener("pointerleave", () => change({ hovered: null }));
  area.addEventListener("click", (event) => change({ selected: laneAt(event) }));
}

// `dataOf` gives the columns of a Bokeh source for some lanes. It depends on these `fields`.
export function connectMarks(figure, fields, dataOf) {
  for (const [name, colour] of Object.entries({ selected: "--selected", hovered: "--ink" })) {
    const { data_source: source } = figure.renderers.find((renderer) => renderer.name === name);
    on([name, "isDark", ...FILTERS, ...fields], () => {
      const marked = lanes.drawn.filter((lane) => lane === view[name]);
      source.data = { ...dataOf(marked), colour: marked.map(() => themed(colour)) };
    });
  }
}
