// The searches that start from a stored point, a pasted vector or a text: neighbours, and near.

import { card, count, counted, fill, html, note, rounded } from "./dom.js";
import { field, filterField, filterOf, hitsField, panel } from "./forms.js";
import { getPoint, pointCard, pointTable } from "./records.js";
import { timed } from "./search.js";
import { snippets } from "./snippets.js";

export const UNITS = {
  cosine: "A cosine distance is 1 minus the similarity, so 0.05 means a similarity of 0.95.",
  euclidean: "Distances are euclidean, and not squared.",
  manhattan: "A distance is the sum of the absolute differences.",
  hamming: "A distance is the number of bits that differ.",
};

export const needsMetric = (view) =>
  card(html("h3", {}, `${view} needs a true distance`), note("This collection ranks by dot product, by which a point need not be nearest to itself. Neighbours works with it."));

const SOURCES = ["text", "id", "vector"];

// So that it is plain which of them is searched for.
function emptyOtherSources(kept) {
  for (const input of kept.form.elements) if (input !== kept && SOURCES.includes(input.name)) input.value = "";
}

function sourceFields({ firstId }, takesText) {
  const oninput = ({ target }) => emptyOtherSources(target);
  return [
    field("Point id", "id", { value: firstId, oninput }),
    takesText && field("or a text", "text", { dir: "auto", oninput }),
    field("or a vector", "vector", { class: "code", placeholder: "[0.12, -0.4, …]", oninput }),
  ];
}

function pastedVector(text) {
  if (text.includes("...")) throw new Error("The vector was printed with “...”, so most of it is lost.");
  const parts = text.replace(/^\s*(array|tensor)|,\s*dtype=.*/g, "").split(/[\s,;[\]()]+/).filter(Boolean);
  const bad = parts.find((part) => !Number.isFinite(Number(part)));
  if (bad) throw new Error(`The vector holds “${bad.slice(0, 30)}”, which is not a number.`);
  return parts.map(Number);
}

function sourceOf(values) {
  if (values.vector.trim()) return { vector: pastedVector(values.vector) };
  if (values.text) return { text: values.text };
  if (!values.id) throw new Error(`Give a point's id${"text" in values ? " or a text" : ""}, or paste a vector.`);
  return { id: values.id };
}

async function sourceCard(collection, post, { id }) {
  return id !== undefined && html("div", { class: "source" }, pointCard(collection, await getPoint(post, id), "is the point that you asked about"));
}

const workDone = ({ method, candidates }, time) => `${method === "exact" ? "An exact scan" : "The index"} looked at ${counted(candidates, "point")}, in ${time}.`;

function sourcePanel(context, options, answer, takesText = false) {
  const made = panel(context, [sourceFields(context.collection, takesText), filterField(), options, html("button", {}, "Search")], answer);
  if (made.form.elements.vector.value || made.form.elements.text?.value) made.form.elements.id.value = "";
  if (made.form.checkValidity()) made.start();
  return made;
}

export function neighbours(context) {
  const { collection } = context;
  async function answer(values, post) {
    const body = { ...sourceOf(values), k: Number(values.k), recall: Number(values.recall), filter: filterOf(values) };
    const source = await sourceCard(collection, post, body);
    const [{ hits, stats }, time] = await timed(post("query", body));
    return [
      source,
      note(`${counted(hits.length, "neighbour")}, nearest first. ${workDone(stats, time)}`),
      hits.length > 0 && pointTable(collection, hits),
      snippets(collection.name, "query", body),
    ];
  }
  const recall = field("Recall", "recall", { type: "number", value: collection.target_recall, min: 0.5, max: 1, title: "The share of the true neighbours to find, on average. 1 is exact." });
  const { form, output } = sourcePanel(context, [hitsField(), recall], answer);
  return [form, output];
}

function promise({ radius, c, failure }) {
  if (![radius, c, failure].every((input) => input.validity.valid)) return "Give R, c and δ to see what the search promises.";
  const [within, delta] = [radius.valueAsNumber, failure.valueAsNumber];
  const chance = delta ? `The chance that you get none is at most ${rounded(100 * delta)}%.` : "That is certain.";
  return `If any point lies within ${within} of yours, you get one that lies within ${rounded(within * c.valueAsNumber, 6)}. ${chance}`;
}

function verdict(collection, { hit, failure_bound }, { radius, c }) {
  if (!hit) {
    const doubt = failure_bound ? `If there were one, the chance of missing it would be at most ${rounded(100 * failure_bound, 2)}%.` : "That is certain.";
    return card(html("h3", {}, `No point within ${radius}`), note(doubt));
  }
  const where = hit.distance <= radius ? `within R = ${radius}` : `beyond R = ${radius}, but within c × R = ${rounded(c * radius, 6)}`;
  return [html("h3", {}, `Found a point at ${count(rounded(hit.distance))}, which is ${where}`), pointTable(collection, [hit])];
}

export function near(context) {
  const { collection } = context;
  if (collection.metric === "dot") return needsMetric("Near");
  async function answer(values, post) {
    const options = { radius: Number(values.radius), c: Number(values.c), failure_probability: Number(values.failure) };
    const body = { ...sourceOf(values), ...options, filter: filterOf(values) };
    const source = await sourceCard(collection, post, body);
    const [found, time] = await timed(post("near", body));
    return [source, verdict(collection, found, body), note(workDone(found.stats, time)), snippets(collection.name, "near", body)];
  }
  const explained = (input, text) => html("div", {}, input, note(text));
  const promised = html("p", { class: "promise", "aria-live": "polite" });
  const options = html(
    "div",
    { class: "card explained" },
    explained(
      field("Radius R", "radius", { type: "number", min: 0, value: collection.metric === "cosine" && 0.3 }),
      `How close a point must be to count as near. ${UNITS[collection.metric]}`,
    ),
    explained(
      field("Slack c", "c", { type: "number", value: 2, min: 1 }),
      "The answer may be up to c times as far as R, which lets the search stop sooner. With 1, it is never farther than R.",
    ),
    explained(
      field("Failure probability δ", "failure", { type: "number", value: 0.01, min: 0, max: 0.99 }),
      "The greatest chance of getting nothing although a near point exists. A smaller δ costs little, and 0 checks every point.",
    ),
    promised,
  );
  const { form, output } = sourcePanel(context, options, answer, Boolean(collection.model));
  options.append(form.querySelector("button"));
  form.oninput = () => fill(promised, promise(form.elements));
  form.oninput();
  return [form, output];
}
