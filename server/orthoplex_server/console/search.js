// The views that list points: browsing, neighbours, and near.

import { call } from "./api.js";
import { attempt, card, count, field, filterField, filterOf, html, note, panel, pointTable } from "./dom.js";

const PAGE = 25;

export function points({ name }) {
  async function answer(values, output) {
    const filter = filterOf(values);
    const total = (await call(`/${name}/points/count`, { filter })).count;

    async function page(cursors) {
      const found = await call(`/${name}/points/scroll`, { filter, limit: PAGE, cursor: cursors.at(-1) });
      if (!found.points.length) return note("No points match.");
      const turn = (label, to) => {
        const button = html("button", { type: "button" }, label);
        button.onclick = () => attempt(button, output, () => page(to));
        return button;
      };
      const first = cursors.length * PAGE;
      return [
        note(`${count(first + 1)} to ${count(first + found.points.length)} of ${count(total)}`),
        pointTable(name, found.points),
        html(
          "form",
          {},
          cursors.length ? turn("Previous", cursors.slice(0, -1)) : null,
          found.cursor ? turn("Next", [...cursors, found.cursor]) : null,
        ),
      ];
    }
    return page([]);
  }
  return panel([filterField()], "Show", answer, true);
}

const targetFields = (id) => [
  field("Point id", "id", { value: id ?? "" }),
  field("or a vector", "vector", { placeholder: "[0.12, -0.4, …]" }),
];

function pastedVector(text) {
  if (text.includes("...")) throw new Error("The vector was printed with “...”, so most of it is lost.");
  const parts = text.replace(/^\s*(array|tensor)|,\s*dtype=.*/g, "").split(/[\s,;[\]()]+/).filter(Boolean);
  const bad = parts.find((part) => !Number.isFinite(Number(part)));
  if (bad) throw new Error(`The vector holds “${bad.slice(0, 30)}”, which is not a number.`);
  return parts.map(Number);
}

function targetOf(values) {
  if (values.vector.trim()) return { vector: pastedVector(values.vector) };
  if (!values.id) throw new Error("Give a point's id, or paste a vector.");
  return { id: values.id };
}

const workDone = ({ method, probes, candidates }) =>
  `${method === "exact" ? "An exact scan" : `${count(probes)} probes`}; looked at ${count(candidates)} points.`;

export function neighbours({ name, target_recall }, id) {
  async function answer(values) {
    const options = { k: Number(values.k), recall: Number(values.recall), filter: filterOf(values) };
    const found = await call(`/${name}/query`, { ...targetOf(values), ...options });
    return [note(workDone(found.stats)), found.hits.length ? pointTable(name, found.hits) : note("No points match.")];
  }
  const fields = [
    ...targetFields(id),
    filterField(),
    field("k", "k", { type: "number", value: 10, min: 1, max: 1000, step: 1 }),
    field("Recall", "recall", { type: "number", value: target_recall, min: 0.5, max: 1 }),
  ];
  return panel(fields, "Search", answer, id !== null);
}

export function near({ name }, id) {
  async function answer(values) {
    let { vector } = targetOf(values);
    if (!vector) {
      const [point] = (await call(`/${name}/points/get`, { ids: [values.id], include: ["vector"] })).points;
      if (!point) throw new Error(`There is no point “${values.id}”.`);
      vector = point.vector;
    }
    const found = await call(`/${name}/near`, {
      vector,
      radius: Number(values.radius),
      c: Number(values.c),
      failure_probability: Number(values.failure),
      filter: filterOf(values),
    });
    if (found.hit) return [note(workDone(found.stats)), pointTable(name, [found.hit])];
    const doubt = found.failure_bound
      ? `If there were one, it would be missed with probability at most ${found.failure_bound.toPrecision(2)}.`
      : "That is certain.";
    return [note(workDone(found.stats)), card(html("h3", {}, `No point within ${values.radius}`), note(doubt))];
  }
  const fields = [
    ...targetFields(id),
    filterField(),
    field("Radius", "radius", { type: "number", min: 0, required: "" }),
    field("c", "c", { type: "number", value: 2, min: 1 }),
    field("Failure probability", "failure", { type: "number", value: 0.01, min: 0, max: 0.99 }),
  ];
  return panel(fields, "Search", answer, false);
}
