"""The console in headless Chromium, behind a path prefix and with the read-only key."""

import json
import os
import subprocess
import sys
from itertools import combinations
from urllib.parse import urlencode

import numpy as np
import pytest
from playwright.sync_api import expect

from orthoplex_client import Client
from tests.support import reference
from tests.support.browser import CHROMIUM
from tests.support.models import MINILM
from tests.support.servers import Server, clean_environment

MARKUP = '<img src=x onerror="document.title=1"><script>alert(1)</script>'
AWKWARD = 'it\'s "$HOME" `id` \\n \\ !! \u202e 北京 🙂 docstring'
READ_KEY = "only-reads"
COPIES = 30

pytestmark = pytest.mark.skipif(not CHROMIUM and not os.environ.get("CI"), reason="no Chromium")


@pytest.fixture(scope="module")
def site(tmp_path_factory, behind_prefix):
    flags = ["--api-key", "full", "--read-key", READ_KEY]
    with Server(tmp_path_factory.mktemp("console"), *flags) as server:
        vectors, labels = reference.embeddings(4000, 16, clusters=4)
        vectors[-COPIES:] = vectors[100 : 100 + COPIES] + 1e-4
        docs = Client(server.url, "full").create_collection("docs", 16, "euclidean")
        metadata = [
            {"n": n, "topic": f"topic {label}", "text": f"the documentation of function{n} " * 4}
            for n, label in enumerate(labels)
        ]
        metadata[0] |= {"text": f"{MARKUP} {AWKWARD}", MARKUP: MARKUP, "big": 2**63 - 1}
        docs.upsert([MARKUP, *range(1, 4000)], vectors, metadata)
        docs.optimize()
        docs.query_batch(vectors[:100] + 0.05, method="lsh")
        docs.optimize()
        with behind_prefix(server.url) as url:
            yield url, docs, vectors


@pytest.fixture(scope="module")
def unlocked(site, visit):
    with visit(site[0]) as page:
        for key in ("wrong", READ_KEY):
            page.get_by_label("Key").fill(key)
            page.get_by_role("button", name="Unlock").click()
        expect(page.locator("#summary")).to_contain_text("4,000")
        yield page


@pytest.fixture
def page(unlocked):
    unlocked.set_viewport_size({"width": 1280, "height": 800})
    yield unlocked
    assert unlocked.locator("main img, main script, dialog img, dialog script").count() == 0


def go(page, view, collection="docs", **values):
    """Returns once the last view is gone."""
    script = """(hash) => new Promise((done) => {
        history.replaceState(null, "", "#");
        addEventListener("hashchange", () => done(), {once: true});
        location.hash = hash;
    })"""
    page.evaluate(script, urlencode({"collection": collection, "view": view, **values}))


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def run(command, key=READ_KEY):
    env = clean_environment(ORTHOPLEX_API_KEY=key, PYTHONUTF8="1")
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_browsing_facets_and_a_whole_record(page, site):
    go(page, "search")
    output, counts = page.locator("#output"), {e.value: e.count for e in site[1].facets("topic")}
    expect(page.locator("tbody tr")).to_have_count(25)
    page.locator("tbody .id").first.click()
    for shown in (f"{MARKUP} {AWKWARD}", str(2**63 - 1), "Vector of 16 numbers"):
        expect(page.locator("#record")).to_contain_text(shown)
    press(page, "Close")
    press(page, "Next")
    expect(output).to_contain_text("26 to 50 of 4,000")

    expect(page.locator(".facets h3")).to_have_text(["topic"])
    one, two = counts["topic 1"], counts["topic 2"]
    for value, total in (("topic 1", one), ("topic 2", one + two), ("topic 1", two)):
        facet = page.locator(".facet", has_text=value)
        was_pressed = facet.get_attribute("aria-pressed")
        facet.click()
        expect(output).to_contain_text(f"of {total:,}.")
        expect(facet).not_to_have_attribute("aria-pressed", was_pressed)
    page.go_back()
    expect(output).to_contain_text(f"of {one + two:,}.")
    for filter, shown in (('{"n": {"$x": 1}}', "unknown operator"), ("{n", "is not JSON")):
        page.get_by_label("Filter", exact=True).fill(filter)
        press(page, "Search")
        expect(page.locator("#error")).to_contain_text(shown)


@pytest.mark.parametrize("width", [1280, 390])
def test_no_word_is_broken_or_off_the_page(page, width):
    page.set_viewport_size({"width": width, "height": 800})
    go(page, "search", text="docstring function7")
    expect(page.locator("tbody tr")).to_have_count(2)
    broken = """() => {
        const texts = document.createTreeWalker(document.querySelector("table"), 4), found = [];
        while (texts.nextNode()) {
            for (const word of texts.currentNode.data.matchAll(/\\w+/g)) {
                const range = new Range();
                range.setStart(texts.currentNode, word.index);
                range.setEnd(texts.currentNode, word.index + word[0].length);
                const lines = new Set([...range.getClientRects()].map((box) => box.top));
                if (lines.size > 1) found.push(word[0]);
            }
        }
        return found;
    }"""
    assert page.evaluate(broken) == []
    for box in ("html", ".results .card"):
        assert page.locator(box).evaluate("(box) => box.scrollWidth <= box.clientWidth")


AWKWARD_FILTER = {"big": 2**63 - 1, AWKWARD + "\n": {"$nin": [True, None], "$exists": False}}


@pytest.mark.parametrize(
    ("view", "values", "expected"),
    [
        ("search", {"text": AWKWARD, "filter": json.dumps(AWKWARD_FILTER)}, "alert(1)"),
        ("search", {"filter": json.dumps({"n": {"$in": [77, *range(5000, 30000)]}})}, "function77"),
        ("near", {"id": "100", "radius": 0.01}, "function3970"),
        ("duplicates", {"radius": 0.01, "filter": '{"n": {"$in": [100, 3970]}}'}, "3970"),
    ],
    ids=["text", "a long scroll", "near", "duplicates"],
)
def test_the_copied_code_runs(page, tmp_path, view, values, expected):
    go(page, view, **values)
    for language, program in (("curl", "sh"), ("Python", sys.executable)):
        press(page, language)
        press(page, "Copy")
        expect(page.get_by_role("button", name="Copied")).to_be_visible()
        code = page.evaluate("navigator.clipboard.readText()")
        assert READ_KEY not in code
        (tmp_path / "copied").write_text(code)
        assert expected in run([program, tmp_path / "copied"])
        if "text" in values and language == "curl":
            echo = 'curl() { for last; do :; done; printf %s "$last"; }\n'
            sent = json.loads(run(["sh", "-c", echo + code]))
            assert (sent["text"], sent["filter"]) == (AWKWARD, AWKWARD_FILTER)


def test_neighbours_and_near(page, site):
    _, docs, vectors = site
    go(page, "search", text="docstring")
    page.get_by_role("link", name="Similar").click()
    expect(page.locator(".source")).to_contain_text(AWKWARD)
    expect(page.locator("tbody .id")).to_have_text([hit.id for hit in docs.query(id=MARKUP).hits])
    page.get_by_label("or a vector").fill(np.array2string(vectors[77], max_line_width=999))
    press(page, "Search")
    expect(page.locator("tbody .id").first).to_have_text("77")
    page.get_by_role("link", name="Near", exact=True).click()
    page.get_by_label("Radius").fill("0.01")
    expect(page.get_by_label("or a text")).to_have_count(0)  # as there is no model
    expect(page.locator(".promise")).to_contain_text("within 0.02. The chance that you get none")
    for vector, shown in ((vectors[5], "function5"), (vectors[5] + 1, "No point within 0.01")):
        page.get_by_label("or a vector").fill(str(vector.tolist()))
        press(page, "Search")
        expect(page.locator("#output")).to_contain_text(shown)


def test_near_starts_from_a_text(visit, server):
    with Client(server.url) as client, visit(server.url) as page:
        asked = client.create_collection("asked", model=MINILM)
        asked.upsert(["soup", "reset"], texts=["Simmer the onions", "Reset a forgotten password"])
        go(page, "near", "asked")
        page.get_by_label("or a text").fill("I forgot my password")
        expect(page.get_by_label("Point id")).to_have_value("")
        press(page, "Search")
        expect(page.locator("tbody .id")).to_have_text(["reset"])
        page.reload()
        expect(page.locator("tbody .id")).to_have_text(["reset"])
        client.delete_collection("asked")


def test_duplicates_follow_the_radius(page):
    go(page, "duplicates", radius=0)
    status, slider = page.get_by_role("status"), page.get_by_label("Drag the radius")
    expect(status).to_have_text("No duplicates within 0")
    slider.press("ArrowRight")
    step = slider.get_attribute("step")
    expect(status).to_have_text(f"{COPIES} duplicates in {COPIES} groups within {step}")
    expect(page.locator(".group")).to_have_count(20)
    press(page, "Show more groups")
    expect(page.locator(".group")).to_have_count(COPIES)
    expect(page.locator(".group").first.locator(".id")).to_have_text(["100", "3970"])
    expect(page.locator(".group mark").first).to_have_text("function3970")
    slider.click()  # in its middle
    middle = float(slider.get_attribute("max")) / 2
    radius = float(page.get_by_label("Radius", exact=True).input_value())
    assert radius == pytest.approx(middle, rel=0.02)


def dots(page):
    """The place of each solid pixel on the map, and the legend's entry that has its colour."""
    script = """() => new Promise(requestAnimationFrame).then(() => {
        const canvas = document.querySelector("canvas"), { width, height } = canvas, found = [];
        const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
        const colours = [...document.querySelectorAll(".swatch")]
            .map((each) => each.style.background.match(/\\d+/g));
        for (let at = 0; at < width * height; at += 7) {
            if (data[4 * at + 3] < 200) continue;
            const matches = (colour) => colour.every((v, n) => Math.abs(v - data[4 * at + n]) < 5);
            const entry = colours.findIndex(matches);
            if (entry >= 0) found.push([at % width, Math.floor(at / width), entry]);
        }
        return JSON.stringify(found);
    })"""
    found = np.array(json.loads(page.evaluate(script)))
    return found[:, :2], found[:, 2]


def test_the_map_parts_topics_that_overlap_on_the_principal_axes(visit, cluster, rng):
    """Through a router. Ten topics that are equally far apart have no two axes that show them."""
    url, topics = cluster.urls["router"], np.arange(400) % 10
    with Client(url) as client, visit(url) as page:
        vectors = np.eye(32)[topics] + 0.12 * rng.standard_normal((400, 32))
        metadata = [{"topic": f"{MARKUP} {topic}"} for topic in topics]
        client.create_collection("mapped", 32).upsert(range(400), vectors, metadata)
        go(page, "map", "mapped")
        expect(page.get_by_role("status")).to_contain_text("400 points, each placed")
        places, entries = dots(page)
        centres = np.array([places[entries == each].mean(axis=0) for each in range(10)])
        nearest = np.linalg.norm(places[:, None] - centres, axis=2).argmin(axis=1)
        assert (nearest == entries).mean() > 0.95

        canvas, at = page.locator("canvas"), len(places) // 2
        place = dict(zip("xy", places[at].tolist(), strict=True))
        topic = page.locator(".legend bdi").nth(int(entries[at])).text_content()
        canvas.hover(position=place)
        expect(page.get_by_role("tooltip")).to_contain_text(topic)
        page.mouse.wheel(0, -600)
        expect(page.get_by_role("tooltip")).to_be_hidden()
        assert len(set(dots(page)[1])) < 10
        canvas.click(position=place)  # zooming keeps the place under the pointer
        expect(page.locator("#record")).to_contain_text(topic)
        press(page, "Close")
        press(page, "Fit the whole map")
        assert len(set(dots(page)[1])) == 10
        canvas.press("ArrowLeft")
        assert dots(page)[0][:, 0].min() == pytest.approx(places[:, 0].min() + 60, abs=4)

        go(page, "duplicates", "mapped", radius=0.15)
        groups = client.collection("mapped").duplicates(0.15).groups
        expect(page.get_by_role("status")).to_contain_text(f"in {len(groups)} groups within")
        client.delete_collection("mapped")


def test_quality_and_clusters_with_the_read_key(page, site):
    go(page, "quality")
    expect(page.get_by_label("Recall against probes").locator("circle")).to_have_count(
        len(site[1].quality().calibration)
    )
    labels = page.get_by_label("Recall against probes").locator("text").all()
    for one, other in combinations([each.bounding_box() for each in labels], 2):
        assert any(
            one[start] + one[size] <= other[start] or other[start] + other[size] <= one[start]
            for start, size in (("x", "width"), ("y", "height"))
        ), "two labels overlap"
    expect(page.locator("#view")).to_contain_text("live queries, rerun exactly")
    expect(page.get_by_label("Drift").locator("rect")).to_have_count(2)
    go(page, "map", sample=200)
    expect(page.get_by_role("status")).to_contain_text("200 points, each placed")
    expect(page.locator(".legend .facet")).to_have_count(4)
    page.get_by_label("Colour by").select_option("cluster")
    expect(page.locator(".legend")).to_contain_text("cluster 1")


def test_an_empty_server_gives_code_that_fills_it(visit, tmp_path):
    with Server(tmp_path) as server, visit(server.url) as page:
        expect(page.locator("#view")).to_contain_text(f"vectors.npy --url {server.url}")
        run([sys.executable, "-c", page.locator("code").last.text_content()])
        press(page, "Check again")
        page.get_by_label("Text").fill("onion")
        press(page, "Search")
        expect(page.locator("tbody .id")).to_have_text(["soup"])


def test_one_of_very_many_collections_is_found_by_name(page):
    def with_more(route):
        reply = route.fetch().json()
        reply["collections"] += [reply["collections"][0] | {"name": f"T{n}"} for n in range(999)]
        route.fulfill(json=reply)

    expect(page.get_by_label("Find a collection")).to_be_hidden()
    page.route("**/v1/collections", with_more, times=1)
    go(page, "search")
    expect(page.locator("#collections")).to_contain_text("and 800 more")
    page.get_by_label("Find a collection").fill("t998")
    expect(page.locator("#collections a")).to_have_text(["T9984,000"])
