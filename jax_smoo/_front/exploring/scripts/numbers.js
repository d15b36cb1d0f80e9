// Numbers as people read and type them. Thousands get no comma, as a typed comma is a decimal one.
import { columns } from "content";

const LEAST_DIGITS = 4;
// These tell any two floats apart.
const MOST_DIGITS = 17;
const rounded = (value, digits) => Number(value.toPrecision(digits));

export function written(value, digits = MOST_DIGITS, large = 1e10) {
  if (Number.isNaN(value)) return "–";
  if (!Number.isFinite(value)) return value > 0 ? "∞" : "−∞";
  const size = Math.abs(value);
  const isPlain = size === 0 || (size >= 1e-4 && size < large);
  const text = isPlain
    ? String(rounded(value, Math.max(digits, size.toFixed().length)))
    : rounded(value, digits).toExponential().replace("+", "");
  return text.replaceAll("-", "−");
}

// Writes the value with as many digits as tell it from the others.
export function writtenApart(value, others) {
  if (!Number.isFinite(value)) return written(value);
  const rivals = others.filter((other) => Number.isFinite(other) && other !== value);
  const isConfused = (digits) =>
    rivals.some((other) => rounded(other, digits) === rounded(value, digits));
  let digits = LEAST_DIGITS;
  while (digits < MOST_DIGITS && isConfused(digits)) digits++;
  return written(value, digits);
}

// Whether the value is the float32 that prints as this limit, as in `Range.holds` in Python.
export function readsAs(value, limit) {
  if (limit === null || value !== Math.fround(limit) || Math.abs(limit) >= 2 ** 24) return false;
  let digits = 1;
  while (Math.fround(rounded(value, digits)) !== value) digits++;
  return rounded(value, digits) === limit;
}

const sortedValues = new Map();

function neighbours(c, value) {
  if (!sortedValues.has(c)) {
    const distinct = new Set(columns[c].values.filter(Number.isFinite));
    sortedValues.set(c, Float64Array.from(distinct).sort());
  }
  const sorted = sortedValues.get(c);
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (sorted[middle] < value) low = middle + 1;
    else high = middle;
  }
  return [sorted[low - 1], sorted[low + 1]];
}

// A lane's value, which looks like no other value of its column, nor like one of these limits.
export function valueText(c, lane, limits) {
  const value = columns[c].values[lane];
  const otherLimits = limits.filter((limit) => !readsAs(value, limit));
  return writtenApart(value, [...neighbours(c, value), ...otherLimits]);
}

// Returns null for an empty text, and NaN for one that is no number.
export function parsed(text) {
  const plain = text.trim().replaceAll("−", "-").replace(",", ".");
  if (plain === "") return null;
  const isNumber = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(plain);
  return isNumber && Number.isFinite(Number(plain)) ? Number(plain) : NaN;
}

// The number from `low` to `high` that a person would most likely mean.
export function roundest(low, high) {
  if (low <= 0 && high >= 0) return 0;
  const middle = (low + high) / 2;
  const top = Math.ceil(Math.log10(Math.abs(middle)));
  for (let power = top; power > top - 15; power--) {
    for (const step of [10 ** power, 10 ** power / 2]) {
      const candidate = rounded(Math.round(middle / step) * step, 15);
      if (low <= candidate && candidate <= high) return candidate;
    }
  }
  return middle;
}
