// Shows the collection and the view that the address names.

import { call } from "./api.js";
import { address, card, count, html, note, showError } from "./dom.js";
import { map } from "./map.js";
import { quality } from "./quality.js";
import { near, neighbours, points } from "./search.js";

const VIEWS = new Map(Object.entries({ points, neighbours, near, quality, map }));
const MOST_LISTED = 200;

const fill = (id, ...children) => document.getElementById(id).replaceChildren(...children.flat());

function size(bytes) {
  const power = Math.min(Math.floor(Math.log10(bytes || 1) / 3), 4);
  return `${Number((bytes / 1000 ** power).toPrecision(3))} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

function summary(collection) {
  const { family, tables } = collection.index;
  const facts = {
    points: count(collection.count),
    dimensions: count(collection.dim),
    metric: collection.metric,
    "target recall": String(collection.target_recall),
    index: collection.indexed ? `${tables} ${family} tables` : "exact scan",
    memory: size(collection.memory_bytes),
    disk: size(collection.disk_bytes),
  };
  const fact = ([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value));
  return [html("h2", {}, collection.name), html("dl", {}, Object.entries(facts).map(fact))];
}

// `entries` are the arguments of `link` for each collection. Of very many, the user finds some by name.
function list(entries, link) {
  const find = document.getElementById("find");
  find.hidden = entries.length <= MOST_LISTED;
  find.oninput = () => {
    const wanted = find.hidden ? "" : find.value.trim().toLowerCase();
    const found = entries.filter(([name]) => name.toLowerCase().includes(wanted));
    const rest = found.length > MOST_LISTED ? [note(`and ${count(found.length - MOST_LISTED)} more`)] : [];
    fill("collections", found.slice(0, MOST_LISTED).map((entry) => link(...entry)), rest);
  };
  find.oninput();
}

async function show() {
  const asked = location.hash;
  const wanted = new URLSearchParams(asked.slice(1));
  const { collections, unavailable } = await call("");
  const name = wanted.get("collection") ?? collections[0]?.name;
  const collection = collections.find((each) => each.name === name);
  const view = VIEWS.has(wanted.get("view")) ? wanted.get("view") : "points";
  const content = collection && (await VIEWS.get(view)(collection, wanted.get("id")));
  if (asked !== location.hash) return;

  const link = (to, total) =>
    html("a", { href: address(to, view), "aria-current": to === name && "page" }, to, html("span", { class: "quiet" }, total === null ? "damaged" : count(total)));
  const tab = (to) =>
    html("a", { href: address(name, to), "aria-current": to === view && "page" }, to[0].toUpperCase() + to.slice(1));
  list([...collections.map((each) => [each.name, each.count]), ...Object.keys(unavailable).map((each) => [each, null])], link);
  fill("summary", collection ? summary(collection) : []);
  fill("tabs", collection ? [...VIEWS.keys()].map(tab) : []);
  if (collection) {
    fill("view", content);
  } else if (name) {
    fill("view", card(note(Object.hasOwn(unavailable, name) ? unavailable[name] : `There is no collection “${name}”.`)));
  } else {
    fill("view", card(html("h3", {}, "No collections yet"), html("code", {}, "orthoplex import docs embeddings.npy")));
  }
}

function refresh() {
  showError(null);
  show().catch(showError);
}

addEventListener("hashchange", refresh);
refresh();
