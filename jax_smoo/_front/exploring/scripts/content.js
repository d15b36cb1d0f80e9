// What Python wrote into the page. In all scripts, `c` is the number of a column.
export const find = (id) => document.getElementById(id);
export const content = JSON.parse(find("content").textContent);

const TYPES = { uint8: Uint8Array, float32: Float32Array, float64: Float64Array };

function unpacked({ type, base64, texts }) {
  if (texts) return texts;
  const letters = atob(base64);
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return new TYPES[type](bytes.buffer);
}

const arrays = content.arrays.map(unpacked);
const withValues = (column) => ({ ...column, values: arrays[column.array] });

// Column 0 has the lanes' numbers.
export const columns = content.columns.map(withValues);
export const csvColumns = content.csv.map(withValues);
// Each lane's place in `content.kinds`, and its state in words.
export const kindOf = arrays[content.kindOf];
export const stateOf = (lane) => content.states[arrays[content.stateOf][lane]];
export const hasFailed = (lane) => kindOf[lane] === 0;
export const allLanes = [...kindOf.keys()];

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}
