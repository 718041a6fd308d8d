// The calibration curve, audited recall and drift.

import { card, count, html, note, svg } from "./dom.js";

const [WIDTH, LEFT, RIGHT] = [460, 56, 444];
const REFIT_DRIFT = 0.3;

const scale = (low, high, from, to) => (value) => from + ((value - low) / (high - low || 1)) * (to - from);
const percent = (share) => `${(100 * share).toFixed(1)}%`;
const label = (x, y, text, anchor = "middle") => svg("text", { x, y, "text-anchor": anchor }, text);
const line = (kind, x1, y1, x2, y2) => svg("line", { class: kind, x1, y1, x2, y2 });
const chart = (height, title, ...parts) =>
  svg("svg", { viewBox: `0 0 ${WIDTH} ${height}`, role: "img", "aria-label": title }, ...parts);

function curve(points, target) {
  const [fewest, most] = [points[0].probes, points.at(-1).probes];
  const x = scale(Math.log(fewest), Math.log(most), LEFT, RIGHT);
  const least = Math.max(Math.floor(5 * Math.min(points[0].recall, target - 0.05)) / 5, 0);
  const y = scale(least, 1, 250, 12);
  const ticks = [0, 1, 2, 3, 4].map((at) => at / 4);
  const places = points.map((point) => [x(Math.log(point.probes)), y(point.recall)]);
  return chart(
    290,
    "Recall against probes",
    ticks.map(scale(0, 1, least, 1)).flatMap((at) => [line("grid", LEFT, y(at), RIGHT, y(at)), label(LEFT - 8, y(at) + 4, `${Math.round(100 * at)}%`, "end")]),
    ticks.map((at) => label(LEFT + at * (RIGHT - LEFT), 267, count(Math.round(fewest * (most / fewest) ** at)), at === 1 ? "end" : "middle")),
    label((LEFT + RIGHT) / 2, 285, "probes"),
    line("goal", LEFT, y(target), RIGHT, y(target)),
    label(RIGHT, y(target) + 15, "target", "end"),
    svg("polyline", { class: "curve", points: places.join(" ") }),
    places.map(([cx, cy], at) =>
      svg("circle", { class: "mark", cx, cy, r: 3 }, svg("title", {}, `${percent(points[at].recall)} at ${Math.round(points[at].probes)} probes`)),
    ),
  );
}

function audited(audit, effort) {
  if (!audit) return [note("No live queries have been audited yet. Run a few searches.")];
  const least = Math.floor(Math.min(audit.low, audit.asked) * 20 - 0.5) / 20;
  const x = scale(least, 1, LEFT, RIGHT);
  return [
    note(
      `${percent(audit.recall)} (${percent(audit.low)} to ${percent(audit.high)}) on ${count(audit.queries)} ` +
        `live queries, rerun exactly. To keep that recall, queries do ${effort.toFixed(1)} times the work that the curve suggests.`,
    ),
    chart(
      70,
      "Audited recall",
      line("grid", LEFT, 34, RIGHT, 34),
      svg("rect", { class: "band", x: x(audit.low), y: 25, width: x(audit.high) - x(audit.low), height: 18, rx: 4 }),
      svg("circle", { class: "mark", cx: x(audit.recall), cy: 34, r: 5 }),
      line("goal", x(audit.asked), 16, x(audit.asked), 50),
      label(x(audit.asked), 11, "asked"),
      [least, (least + 1) / 2, 1].map((at) => label(x(at), 64, percent(at), at === 1 ? "end" : "middle")),
    ),
  ];
}

function drifts(drift) {
  const x = scale(0, Math.max(1, drift.inserts, drift.queries), LEFT, RIGHT - 40);
  const bar = ([name, value], at) => [
    label(LEFT - 8, 36 + 26 * at, name, "end"),
    svg("rect", { class: "mark", x: LEFT, y: 25 + 26 * at, width: x(value) - LEFT + 1, height: 14, rx: 2 }),
    label(x(value) + 7, 36 + 26 * at, value === null ? "too few yet" : value.toFixed(2), "start"),
  ];
  const refit = x(REFIT_DRIFT);
  return chart(76, "Drift", Object.entries(drift).flatMap(bar), line("goal", refit, 16, refit, 72), label(refit, 11, "large"));
}

export async function quality({ collection: { target_recall }, post }) {
  const found = await post("quality");
  if (!found.calibration.length) return card(note("This collection has no index yet, so every answer is exact. It gets one when it has 2,048 points."));
  const titled = (title, ...parts) => card(html("h3", {}, title), ...parts);
  return html(
    "div",
    { class: "cards" },
    titled("Recall curve", note("The share of a query's ten nearest points that the index finds. Each probe reads one more part of the index, so more probes find more and take longer."), curve(found.calibration, target_recall)),
    html(
      "div",
      {},
      titled("Audited recall", ...audited(found.audit, found.effort)),
      titled("Drift", note("How much new points and queries differ from the data that the index was built for. When many new points differ a lot, the index is rebuilt."), drifts(found.drift)),
    ),
  );
}
