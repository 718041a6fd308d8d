// A map of a sample, coloured by cluster or by a metadata field.

import { call } from "./api.js";
import { address, asText, card, count, field, filterField, filterOf, html, metadataKeys, note, panel, svg, valueOf } from "./dom.js";

const PALETTE = ["#4f63e6", "#f28e2b", "#1aa67d", "#e0455b", "#9b6ad6", "#18a9d1", "#d4b21e", "#e377c2", "#8c6248", "#79b83c"];
const OTHER = "#9aa1b8";
const [WIDTH, HEIGHT, MARGIN] = [860, 520, 10];

function placing(values, size) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  return (value) => MARGIN + (high > low ? (value - low) / (high - low) : 0.5) * (size - 2 * MARGIN);
}

// A point's group: its value, or its fifth of the range if the field holds many numbers.
function grouping(points, key) {
  if (key === undefined) return (point) => `cluster ${point.cluster + 1}`;
  const numbers = points.map((point) => point.metadata?.[key]).filter(Number.isFinite).sort((a, b) => a - b);
  if (new Set(numbers).size <= PALETTE.length) return (point) => valueOf(point, key) ?? "(none)";
  const edges = [0, 1, 2, 3, 4, 5].map((at) => numbers[Math.round((at * (numbers.length - 1)) / 5)]);
  const short = (number) => Number(number.toPrecision(5));
  return (point) => {
    const value = point.metadata?.[key];
    const at = edges.findIndex((edge, index) => index > 0 && value <= edge);
    return Number.isFinite(value) ? `${short(edges[at - 1])} to ${short(edges[at])}` : "(none)";
  };
}

function drawn(name, points, key) {
  const groupOf = grouping(points, key);
  const sizes = new Map();
  for (const group of points.map(groupOf)) sizes.set(group, (sizes.get(group) ?? 0) + 1);
  const named = [...sizes].sort((a, b) => b[1] - a[1]).slice(0, PALETTE.length);
  const colours = new Map(named.map(([group], at) => [group, PALETTE[at]]));
  const rest = points.length - named.reduce((sum, [, size]) => sum + size, 0);
  const x = placing(points.map((point) => point.x), WIDTH);
  const y = placing(points.map((point) => point.y), HEIGHT);
  const dot = (point) =>
    svg(
      "a",
      { href: address(name, "neighbours", { id: point.id }), tabindex: -1 },
      svg(
        "circle",
        { cx: x(point.x), cy: y(point.y), r: 3.4, fill: colours.get(groupOf(point)) ?? OTHER },
        svg("title", {}, `${point.id}\n${asText(point.metadata ?? "").slice(0, 300)}`),
      ),
    );
  const entry = (text, size, colour) => {
    const swatch = html("span", { class: "swatch" });
    swatch.style.background = colour;
    return html("li", {}, swatch, text.slice(0, 60), html("span", { class: "quiet" }, count(size)));
  };
  const legend = named.map(([group, size]) => entry(group, size, colours.get(group)));
  return [
    svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": "Map of a sample" }, points.map(dot)),
    html("ul", { class: "legend" }, legend, rest ? entry("other", rest, OTHER) : null),
  ];
}

export function map({ name }) {
  const colourBy = html("select", { id: "colour" }, html("option", {}, "cluster"));

  async function answer(values) {
    const options = { n: Number(values.n), sample: Number(values.sample), filter: filterOf(values) };
    const { points } = await call(`/${name}/clusters`, options);
    if (!points.length) return note("No points match.");
    const keys = metadataKeys(points).slice(0, 100);
    const chosen = colourBy.selectedIndex ? keys.indexOf(colourBy.value) + 1 : 0;
    colourBy.replaceChildren(...["cluster", ...keys].map((key) => html("option", { value: key }, key)));
    colourBy.selectedIndex = chosen;
    const canvas = html("div", { class: "map" });
    colourBy.onchange = () => canvas.replaceChildren(...drawn(name, points, keys[colourBy.selectedIndex - 1]));
    colourBy.onchange();
    return card(canvas);
  }
  const fields = [
    html("label", {}, "Colour by", colourBy),
    filterField(),
    field("Clusters", "n", { type: "number", value: 8, min: 1, max: 100, step: 1 }),
    field("Sample", "sample", { type: "number", value: 1500, min: 1, max: 3000, step: 1 }),
  ];
  return panel(fields, "Draw", answer, true);
}
