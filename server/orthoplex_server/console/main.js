// Shows the collection and the view that the address names.

import { call, poster } from "./api.js";
import { address, addressed, card, count, fill, html, note, rounded, showError } from "./dom.js";
import { duplicates } from "./duplicates.js";
import { survey } from "./fields.js";
import { map } from "./map.js";
import { near, neighbours } from "./neighbours.js";
import { quality } from "./quality.js";
import { search } from "./search.js";
import { emptyCollection, emptyServer } from "./welcome.js";

const VIEWS = new Map(Object.entries({ search, neighbours, near, duplicates, map, quality }));
const MOST_LISTED = 200;

const part = (id) => document.getElementById(id);

function size(bytes) {
  const power = Math.min(Math.floor(Math.log10(bytes || 1) / 3), 4);
  return `${rounded(bytes / 1000 ** power)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

function summary(collection) {
  const { tables } = collection.index;
  const facts = {
    points: count(collection.count),
    dimensions: count(collection.dim),
    metric: collection.metric,
    ...(collection.model && { model: collection.model }),
    "target recall": String(collection.target_recall),
    index: collection.indexed ? `${tables} hash tables` : "exact scan",
    memory: size(collection.memory_bytes),
    disk: size(collection.disk_bytes),
  };
  const fact = ([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value));
  return [html("h2", {}, collection.name), html("dl", {}, Object.entries(facts).map(fact))];
}

// `entries` are the arguments of `link` for each collection. Of very many, the user finds some by name.
function list(entries, link) {
  const find = part("find");
  find.hidden = entries.length <= MOST_LISTED;
  find.oninput = () => {
    const wanted = find.hidden ? "" : find.value.trim().toLowerCase();
    const found = entries.filter(([name]) => name.toLowerCase().includes(wanted));
    const rest = found.length > MOST_LISTED && note(`and ${count(found.length - MOST_LISTED)} more`);
    fill(part("collections"), found.slice(0, MOST_LISTED).map((entry) => link(...entry)), rest);
    const strip = part("collections"); // on a phone, it scrolls sideways
    const current = strip.querySelector("[aria-current]");
    if (current) strip.scrollLeft += current.getBoundingClientRect().right - strip.getBoundingClientRect().right;
  };
  find.oninput();
}

// The filter and the point go along from one view to the next.
function showTabs(collection, view) {
  const { filter, id } = Object.fromEntries(addressed());
  const title = (to) => (to === "search" && !collection.hasText ? "Points" : to[0].toUpperCase() + to.slice(1));
  const tab = (to) => html("a", { href: address(collection.name, to, { filter, id }), "aria-current": to === view && "page" }, title(to));
  fill(part("tabs"), [...VIEWS.keys()].map(tab));
}

async function show(signal) {
  const wanted = addressed();
  const { collections, unavailable } = await call("", undefined, signal);
  const name = wanted.get("collection") ?? collections[0]?.name;
  const view = VIEWS.has(wanted.get("view")) ? wanted.get("view") : "search";
  const info = collections.find((each) => each.name === name);

  const link = (to, total) =>
    html("a", { href: address(to, view), title: to, "aria-current": to === name && "page" }, html("bdi", {}, to), html("span", { class: "quiet" }, total === null ? "damaged" : count(total)));
  list([...collections.map((each) => [each.name, each.count]), ...Object.keys(unavailable).map((each) => [each, null])], link);
  document.title = info ? `${name} · Orthoplex` : "Orthoplex";
  fill(part("summary"), info && summary(info));
  if (!info?.count) {
    fill(part("tabs"));
    if (info) return emptyCollection(info, refresh);
    if (name && Object.hasOwn(unavailable, name)) return card(note(unavailable[name]));
    return name && collections.length ? card(note(`There is no collection “${name}”.`)) : emptyServer(refresh);
  }
  history.replaceState(null, "", address(name, view, Object.fromEntries([...wanted].filter(([key]) => !["collection", "view"].includes(key)))));
  const post = poster(name, signal);
  const collection = { ...info, ...(await survey(info, post)) };
  showTabs(collection, view);
  addEventListener("remembered", () => showTabs(collection, view), { signal });
  return VIEWS.get(view)({ collection, post, signal });
}

let showing;

async function refresh() {
  showing?.abort();
  showing = new AbortController();
  const { signal } = showing;
  showError(null);
  part("record").close();
  fill(part("view"));
  const content = await show(signal).catch(showError);
  if (!signal.aborted) fill(part("view"), content);
}

addEventListener("hashchange", refresh);
refresh();
