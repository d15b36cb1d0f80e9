// The colours of the lanes, the legend that explains them, and the light or dark theme.
import { columns, content, find, kindOf } from "content";
import { writtenApart } from "numbers";
import { Scale } from "scales";
import { FILTERS, isPaused, lanes, on, view } from "view";

export const COLOURING = ["colour", "isDark"];
// The darkest part of the palette would vanish on a dark page.
const FIRST_ON_DARK = 64;
const NO_VALUE = "#999999";
let scale = null;

const palette = () => content.palette.slice(view.isDark ? FIRST_ON_DARK : 0);
const colourOfKind = (k) => content.kinds[k][view.isDark ? "colour_on_dark" : "colour"];

// A variable of `page.css`, for the charts, which are drawn on a canvas.
export const themed = (name) => getComputedStyle(document.body).getPropertyValue(name).trim();

export function coloursOf(chosen) {
  if (view.colour === null) return chosen.map((lane) => colourOfKind(kindOf[lane]));
  const shades = palette();
  const { values } = columns[view.colour];
  const shade = (lane) => Math.round((shades.length - 1) * scale.share(values[lane]));
  return chosen.map((lane) => shades[shade(lane)] ?? NO_VALUE);
}

function drawLegend() {
  const isByState = view.colour === null;
  for (const symbol of document.querySelectorAll("[data-kind]")) {
    symbol.style.color = isByState ? colourOfKind(symbol.dataset.kind) : "";
  }
  find("bar").hidden = isByState;
  if (isByState) return;
  scale = Scale.of(view.colour, lanes.drawn);
  find("shades").style.background = `linear-gradient(to right, ${palette()})`;
  find("low").textContent = writtenApart(scale.low, [scale.high]);
  find("high").textContent = writtenApart(scale.high, [scale.low]);
  const { name } = columns[view.colour];
  find("colour-note").textContent = scale.isLog ? `${name} (log scale)` : name;
}

export function connectColours() {
  on(["isDark"], () => document.documentElement.classList.toggle("dark", view.isDark));
  on([...FILTERS, ...COLOURING], () => isPaused() || drawLegend());
}
