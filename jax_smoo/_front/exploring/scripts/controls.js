// The tick boxes of the kinds, the choice of what is plotted, and the count of lanes.
import { allLanes, columns, content, find } from "content";
import { change, lanes, on, view } from "view";

const counted = (count) => (count === 1 ? "1 lane" : `${count} lanes`);

function notDrawn() {
  const lacking = (needed) =>
    lanes.drawn.filter((lane) => needed.some((c) => !Number.isFinite(columns[c].values[lane])));
  const failed = lanes.shortlist.length - lanes.drawn.length;
  const withoutDot = lacking([view.x, view.y]).length;
  const withGap = lacking(content.axes).length;
  const grey = view.colour === null ? 0 : lacking([view.colour]).length;
  const notes = [
    failed && `${counted(failed)} failed, and could not be drawn.`,
    withoutDot && `${counted(withoutDot)} could not be drawn here, for lack of a finite value.`,
    withGap && `Missing values leave gaps in the lines of ${counted(withGap)}.`,
    grey && `Grey stands for no value, in ${counted(grey)}.`,
  ];
  return notes.filter(Boolean).join(" ");
}

export function connectControls() {
  const boxes = [...document.querySelectorAll("#kinds input")];
  const kindOf = (box) => Number(box.value);
  find("kinds").onchange = () => change({ hidden: boxes.filter((box) => !box.checked).map(kindOf) });
  on(["hidden"], () => {
    for (const box of boxes) box.checked = !view.hidden.includes(kindOf(box));
  });

  for (const name of ["x", "y", "colour"]) {
    const menu = find(name);
    menu.onchange = () => change({ [name]: menu.value === "" ? null : Number(menu.value) });
    on([name], () => (menu.value = view[name] ?? ""));
  }

  on(["limits", "hidden", "x", "y", "colour"], () => {
    const count = `${lanes.shortlist.length} of ${allLanes.length} lanes`;
    find("count").textContent = count;
    find("rows-count").textContent = lanes.shortlist.length;
    find("not-drawn").textContent = notDrawn();
  });
}
