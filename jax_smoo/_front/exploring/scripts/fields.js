// The fields in which limits are typed.
import { columns, find } from "content";
import { parsed, written } from "numbers";
import { change, limitsOf, on, view, withLimits } from "view";

// In milliseconds: a pause in typing applies the number, as some phones' keypads have no Enter.
const PAUSE = 800;

const fields = [...document.querySelectorAll("input[data-column]")].map((input) => ({
  input,
  c: Number(input.dataset.column),
  side: Number(input.dataset.side),
  // The limit that it showed last. Until that changes, what is being typed is left alone.
  shown: null,
  timer: null,
}));

const isRefused = ({ input }) => input.getAttribute("aria-invalid") === "true";

function complain() {
  const sentences = fields.filter(isRefused).map(({ input, c, side }) => {
    const limit = limitsOf(c)[side];
    const instead = limit === null ? "is not applied" : `is still ${written(limit)}`;
    const help = "Type one such as 1500, 0.15 or 0,15.";
    return `“${input.value}” is no number, so “${input.ariaLabel}” ${instead}. ${help}`;
  });
  for (const [c, [least, largest]] of Object.entries(view.limits)) {
    if (least === null || largest === null || least <= largest) continue;
    const ends = `at least ${written(least)} and at most ${written(largest)}`;
    sentences.push(`${columns[c].name} cannot be ${ends}.`);
  }
  find("complaint").textContent = sentences.join(" ");
}

function show(field) {
  clearTimeout(field.timer);
  field.shown = limitsOf(field.c)[field.side];
  field.input.value = field.shown === null ? "" : written(field.shown).replaceAll("−", "-");
  field.input.removeAttribute("aria-invalid");
}

// Returns whether the field holds a number or nothing.
function apply(field) {
  clearTimeout(field.timer);
  const limit = parsed(field.input.value);
  if (Number.isNaN(limit)) return false;
  field.shown = limit;
  field.input.removeAttribute("aria-invalid");
  const ends = [...limitsOf(field.c)];
  ends[field.side] = limit;
  change({ limits: withLimits(field.c, ends) });
  complain();
  return true;
}

function finishTyping(field) {
  // Written anew, the number shows how it was understood.
  if (apply(field)) show(field);
  else field.input.setAttribute("aria-invalid", "true");
  complain();
}

export function connectFields() {
  for (const field of fields) {
    field.input.onchange = () => finishTyping(field);
    field.input.oninput = () => {
      clearTimeout(field.timer);
      field.timer = setTimeout(() => apply(field), PAUSE);
    };
  }
  find("clear").onclick = () => {
    change({ limits: {} });
    fields.forEach(show);
    complain();
  };

  on(["limits"], () => {
    for (const field of fields) {
      if (field.shown === limitsOf(field.c)[field.side]) continue;
      show(field);
      // No limit is in force out of sight.
      if (field.shown !== null) field.input.closest("details")?.setAttribute("open", "");
    }
    complain();
  });
}
