// Saves the table's rows with the columns of `Front.to_frame`, and all digits.
import { csvColumns, element, find } from "content";
import { sortedShortlist } from "table";

// By this mark, spreadsheets know UTF-8.
const BYTE_ORDER_MARK = "\uFEFF";
const STANDARD = { separator: ",", point: "." };
const WITH_COMMAS = { separator: ";", point: "," };

// An apostrophe keeps a spreadsheet from taking the text for a formula.
function quoted(text) {
  const safe = /^(\s*[=+\-@＝＋－＠]|[\t\r\n])/.test(text) ? `'${text}` : text;
  return `"${safe.replaceAll('"', '""')}"`;
}

function cell({ values, isFlag }, lane, point) {
  const value = values[lane];
  if (typeof value === "string") return quoted(value);
  if (isFlag) return value ? "True" : "False";
  if (Number.isNaN(value)) return "";
  return String(value).replace("Infinity", "inf").replace(".", point);
}

function save({ separator, point }) {
  const headings = csvColumns.map(({ name }) => quoted(name));
  const rows = sortedShortlist().map((lane) => csvColumns.map((it) => cell(it, lane, point)));
  const lines = [headings, ...rows].map((cells) => `${cells.join(separator)}\r\n`);
  const file = new Blob([BYTE_ORDER_MARK, ...lines], { type: "text/csv;charset=utf-8" });
  const link = element("a", { href: URL.createObjectURL(file), download: "shortlist.csv" });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

export function connectCsv() {
  find("csv").onclick = () => save(STANDARD);
  // Where people write decimal commas, their spreadsheets expect semicolons between the cells.
  find("csv-commas").hidden = !(0.5).toLocaleString(navigator.language).includes(",");
  find("csv-commas").onclick = () => save(WITH_COMMAS);
}
