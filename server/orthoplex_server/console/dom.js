// Building blocks of the page. Children are nodes or text, never markup.

import { parseJson } from "./api.js";

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined && value !== false) node.setAttribute(name, value);
  }
  node.append(...children.flat().filter((child) => child !== null));
  return node;
}

export const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const count = (number) => number.toLocaleString("en");
export const note = (text) => html("p", { class: "quiet" }, text);
export const card = (...children) => html("div", { class: "card" }, ...children);
export const asText = (value) => (typeof value === "string" ? value : JSON.stringify(value));

export const address = (collection, view, extra = {}) =>
  `#${new URLSearchParams({ collection, view, ...extra })}`;

export function showError(error) {
  const box = document.getElementById("error");
  box.hidden = !error;
  box.textContent = error?.message ?? "";
}

export function field(label, name, attributes = {}) {
  const isNumber = attributes.type === "number";
  const input = html("input", { name, step: isNumber && "any", spellcheck: "false", ...attributes });
  return html("label", { class: !isNumber && "wide" }, label, input);
}

export const filterField = () => field("Filter", "filter", { placeholder: '{"year": {"$gte": 2020}}' });

export function filterOf(values) {
  try {
    return values.filter.trim() ? parseJson(values.filter) : undefined;
  } catch (error) {
    throw new Error(`The filter is not JSON: ${error.message}`);
  }
}

// Shows what `work` makes in `output`, or its error.
export async function attempt(button, output, work) {
  button.disabled = true;
  try {
    output.replaceChildren(...[await work()].flat());
    showError(null);
  } catch (error) {
    showError(error);
  } finally {
    button.disabled = false;
  }
}

// A form, and under it what `answer` makes of its values.
export function panel(fields, action, answer, startsAtOnce) {
  const button = html("button", {}, action);
  const form = html("form", {}, fields, button);
  const output = html("div", { id: "output" });
  const submit = () => attempt(button, output, () => answer(Object.fromEntries(new FormData(form)), output));
  form.onsubmit = (event) => {
    event.preventDefault();
    submit();
  };
  if (startsAtOnce) submit();
  return [form, output];
}

export const metadataKeys = (points) => [...new Set(points.flatMap((point) => Object.keys(point.metadata ?? {})))];

export const valueOf = (point, key) =>
  Object.hasOwn(point.metadata ?? {}, key) ? asText(point.metadata[key]) : undefined;

const COLUMNS = 8;
const LONGEST_CELL = 400;

export function pointTable(collection, points) {
  const keys = metadataKeys(points);
  const isWide = keys.length > COLUMNS;
  const hasDistance = points.some((point) => "distance" in point);
  const cell = (text = "") =>
    text.length > LONGEST_CELL
      ? html("td", {}, html("details", {}, html("summary", {}, `${text.slice(0, LONGEST_CELL / 2)}…`), text))
      : html("td", {}, text);
  const row = (point) =>
    html(
      "tr",
      {},
      html("td", {}, html("a", { href: address(collection, "neighbours", { id: point.id }), title: "Find its neighbours" }, point.id)),
      hasDistance ? cell(point.distance.toPrecision(4)) : null,
      isWide ? cell(asText(point.metadata ?? "")) : keys.map((key) => cell(valueOf(point, key))),
    );
  const names = ["id", ...(hasDistance ? ["distance"] : []), ...(isWide ? ["metadata"] : keys)];
  const header = html("tr", {}, names.map((name) => html("th", {}, name)));
  return card(html("table", {}, html("thead", {}, header), html("tbody", {}, points.map(row))));
}
