// The panel that describes the lane under the pointer, or else the selected one.
import { columns, content, find, hasFailed, kindOf, stateOf } from "content";
import { valueText, written } from "numbers";
import { change, limitsOf, meets, on, view } from "view";

function excess(c, lane) {
  const { name, values } = columns[c];
  if (Number.isNaN(values[lane])) return `${name} has no value`;
  const [least, largest] = limitsOf(c);
  const isUnder = least !== null && values[lane] < least;
  const limit = isUnder ? `under ${written(least)}` : `over ${written(largest)}`;
  return `${name} is ${valueText(c, lane, limitsOf(c))}, ${limit}`;
}

// Says why the selected lane is not on the shortlist, if it is not.
function whyLeftOut() {
  const lane = view.selected;
  if (lane === null) return "";
  const limited = Object.keys(view.limits).map(Number);
  const broken = limited.filter((c) => !meets(c, lane)).map((c) => excess(c, lane));
  if (limited.length && hasFailed(lane)) return `Lane ${lane} is outside the limits: it failed.`;
  if (broken.length) return `Lane ${lane} is outside the limits: ${broken.join("; ")}.`;
  if (!view.hidden.includes(kindOf[lane])) return "";
  return `Lane ${lane} is hidden, as “${content.kinds[kindOf[lane]].name}” is unticked.`;
}

function describe() {
  const lane = view.hovered ?? view.selected;
  const isNone = lane === null;
  const isSelected = !isNone && lane === view.selected;
  const title = `Lane ${lane}${isSelected ? ", selected" : ""}`;
  find("lane").textContent = isNone ? "No lane selected" : title;
  find("lane").classList.toggle("selected", isSelected);
  find("state").textContent = isNone ? "Choose a dot, a line or a row." : stateOf(lane);
  for (let c = 1; c < columns.length; c++) {
    find(`value${c}`).textContent = isNone ? "–" : valueText(c, lane, limitsOf(c));
  }

  const picture = find("picture");
  if (!picture) return;
  const { image, text } = isNone ? {} : (view.pictures[lane] ?? view.pictures.other);
  picture.style.backgroundImage = image ? `url(${image})` : "";
  picture.textContent = text ?? "";
}

export function connectPanel() {
  change({ pictures: JSON.parse(find("pictures").textContent) });
  on(["hovered", "selected", "limits", "pictures"], describe);
  on(["selected", "limits", "hidden"], () => (find("outside").textContent = whyLeftOut()));
}
