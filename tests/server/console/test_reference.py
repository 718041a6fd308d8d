"""The API reference at /docs, in headless Chromium, behind a proxy that strips a path prefix."""

from playwright.sync_api import expect

from tests.server.console.test_console import pytestmark  # noqa: F401


def test_trying_an_example_behind_a_prefix(browser, behind_prefix, server, http):
    with behind_prefix(server.url) as prefixed_url, browser.new_context() as context:
        page, faults, urls = context.new_page(), [], []
        page.on("pageerror", faults.append)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("request", lambda request: urls.append(request.url))
        page.goto(f"{prefixed_url}/docs")
        create = page.locator("#operations-collections-create_collection")
        create.get_by_text("Create a collection").click()
        create.get_by_role("button", name="Try it out").click()
        create.get_by_role("button", name="Execute").click()
        expect(create.locator(".live-responses-table")).to_contain_text('"name": "places"')
        expect(create.locator(".curl")).to_contain_text(f"{prefixed_url}/v1/collections/places")
        icon = page.locator("link[rel=icon]").evaluate("link => link.href")
        assert context.request.get(icon).ok
    assert http.get("/v1/collections/places").json()["metric"] == "euclidean"
    assert [each for each in urls if not each.startswith((f"{prefixed_url}/", "data:"))] == []
    assert faults == []


def test_only_the_listed_files_are_served(http):
    assert http.get("/docs/__init__.py").json()["code"] == "not_found"
