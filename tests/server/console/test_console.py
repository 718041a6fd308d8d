"""The console in headless Chromium. Set CHROMIUM if it is not on the path."""

import os
import shutil

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from orthoplex_client import Client
from tests.support import reference
from tests.support.servers import Server

CHROMIUM = os.environ.get("CHROMIUM") or next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
MARKUP = '<img src=x onerror="document.title=1"><script>alert(1)</script>'

pytestmark = pytest.mark.skipif(not CHROMIUM and not os.environ.get("CI"), reason="no Chromium")
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Server(
        tmp_path_factory.mktemp("console"), "--api-key", "full", "--read-key", "read"
    ) as server:
        vectors, labels = reference.embeddings(4000, 16, clusters=4)
        docs = Client(server.url, "full").create_collection("docs", 16, "euclidean")
        metadata = [{"n": n, "topic": f"topic {label}"} for n, label in enumerate(labels)]
        metadata[0] |= {MARKUP: MARKUP, "big": 2**63 - 1}
        docs.upsert([MARKUP, *range(1, 4000)], vectors, metadata)
        docs.optimize()
        docs.query_batch(vectors[:100] + 0.05, method="lsh")
        docs.optimize()
        yield server.url, docs, vectors


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        yield browser
        browser.close()


@pytest.fixture
def page(site, browser):
    """Unlocked. It fails the test on any script error, policy violation or outside request."""
    with browser.new_context() as context:
        page, faults = context.new_page(), []
        page.on("pageerror", faults.append)
        page.on("console", lambda message: "Policy" in message.text and faults.append(message.text))
        page.on(
            "request", lambda request: request.url.startswith(site[0]) or faults.append(request.url)
        )
        assert "default-src 'none'" in page.goto(site[0]).headers["content-security-policy"]
        for key in ("wrong", "read"):
            page.get_by_label("Key").fill(key)
            page.get_by_role("button", name="Unlock").click()
        expect(page.locator("#summary")).to_contain_text("4,000")
        yield page
    assert not faults


def test_browsing_filtering_and_markup_as_text(page):
    expect(page.locator("tbody tr")).to_have_count(25)
    expect(page.locator("tbody tr").first).to_contain_text(f"{MARKUP}0topic")
    expect(page.locator("tbody tr").first).to_contain_text(str(2**63 - 1))
    assert page.locator("main img, main script").count() == 0
    page.get_by_role("button", name="Next").click()
    expect(page.locator("#output")).to_contain_text("26 to 50 of 4,000")
    for filter, where, shown in (
        ('{"n": {"$lt": 3}}', "#output", "1 to 3 of 3"),
        ('{"n": {"$x": 1}}', "#error", "unknown operator"),
    ):
        page.get_by_label("Filter").fill(filter)
        page.get_by_role("button", name="Show").click()
        expect(page.locator(where)).to_contain_text(shown)


def test_neighbours_and_near(page, site):
    _, docs, vectors = site
    page.get_by_role("link", name=MARKUP).click()
    expect(page.locator("tbody a")).to_have_text([hit.id for hit in docs.query(id=MARKUP).hits])
    page.get_by_label("or a vector").fill(np.array2string(vectors[77], max_line_width=999))
    page.get_by_role("button", name="Search").click()
    expect(page.locator("tbody a").first).to_have_text("77")
    page.get_by_role("link", name="Near", exact=True).click()
    page.get_by_label("Radius").fill("0.01")
    for vector, shown in ((vectors[5], "topic"), (vectors[5] + 1, "No point within 0.01")):
        page.get_by_label("or a vector").fill(str(vector.tolist()))
        page.get_by_role("button", name="Search").click()
        expect(page.locator("#output")).to_contain_text(shown)


def test_quality_and_map(page, site):
    page.get_by_role("link", name="Quality").click()
    expect(page.get_by_label("Recall against probes").locator("circle")).to_have_count(
        len(site[1].quality().calibration)
    )
    expect(page.locator("#view")).to_contain_text("live queries, rerun exactly")
    expect(page.get_by_label("Drift").locator("rect")).to_have_count(2)
    page.get_by_role("link", name="Map").click()
    expect(page.locator(".map circle")).to_have_count(1500)
    expect(page.locator(".legend")).to_contain_text("cluster 1")
    page.get_by_label("Colour by").select_option("topic")
    expect(page.locator(".legend li")).to_have_count(4)


def test_one_of_very_many_collections_is_found_by_name(page):
    def with_more(route):
        reply = route.fetch().json()
        reply["collections"] += [reply["collections"][0] | {"name": f"T{n}"} for n in range(999)]
        route.fulfill(json=reply)

    expect(page.get_by_label("Find a collection")).to_be_hidden()
    page.route("**/v1/collections", with_more)
    page.reload()
    expect(page.locator("#collections")).to_contain_text("and 800 more")
    page.get_by_label("Find a collection").fill("t998")
    expect(page.locator("#collections a")).to_have_text(["T9984,000"])
