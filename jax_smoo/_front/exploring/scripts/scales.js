// The scale of an axis. A share is a place on it, from 0 to 1.
import { allLanes, columns, hasFailed } from "content";
import { written } from "numbers";

// An axis is logarithmic if its values span this factor, and half of them would crowd into this
// share of a linear axis. So one value that is nearly 0 does not squeeze all the others together.
const DECADES = 100;
const CROWDED = 0.15;
const MOST_TICKS = 6;

export class Scale {
  constructor(low, high, isLog) {
    Object.assign(this, { low, high, isLog });
  }

  // The scale that just holds these lanes, or all lanes if none of these has a value.
  static of(c, lanes) {
    let sorted = finiteValues(c, lanes);
    if (!sorted.length) sorted = finiteValues(c, allLanes);
    const [low, high] = [sorted[0] ?? 0, sorted.at(-1) ?? 0];
    if (low === high) {
      const margin = Math.abs(low) / 10 || 1;
      return new Scale(low - margin, high + margin, false);
    }
    const median = (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
    const isCrowded = median - low < CROWDED * (high - low);
    return new Scale(low, high, low > 0 && high >= DECADES * low && isCrowded);
  }

  share(value) {
    if (!Number.isFinite(value)) return NaN;
    const { low, high, isLog } = this;
    if (isLog) return Math.log(Math.max(value, 0) / low) / Math.log(high / low);
    return (value - low) / (high - low);
  }

  valueAt(share) {
    const { low, high, isLog } = this;
    return isLog ? low * (high / low) ** share : low + share * (high - low);
  }

  including(value) {
    return new Scale(Math.min(this.low, value), Math.max(this.high, value), this.isLog);
  }

  // Pairs of a value and its label.
  ticks(most = MOST_TICKS) {
    const values = this.isLog ? this.#powers(most) : this.#multiples(most);
    const distinct = new Set(values.map((value) => Number(value.toPrecision(15))));
    return [...distinct].map((value) => [value, written(value, 15, 1e7)]);
  }

  #powers(most) {
    const [low, high] = [Math.log10(this.low), Math.log10(this.high)];
    return multiples(Math.ceil((high - low) / most), low, high).map((power) => 10 ** power);
  }

  #multiples(most) {
    const least = (this.high - this.low) / most;
    const power = 10 ** Math.floor(Math.log10(least));
    const step = power * [1, 2, 2.5, 5, 10].find((factor) => factor * power >= least);
    return multiples(step, this.low, this.high);
  }
}

function multiples(step, low, high) {
  const first = Math.ceil(low / step - 1e-9);
  const length = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length }, (_, k) => (first + k) * step);
}

function finiteValues(c, lanes) {
  const values = lanes.filter((lane) => !hasFailed(lane)).map((lane) => columns[c].values[lane]);
  return Float64Array.from(values.filter(Number.isFinite)).sort();
}
