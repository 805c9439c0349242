"""`make test-browser`: the report in a real Chromium."""

import shutil

import pytest
from playwright.sync_api import sync_playwright
from support import command, custom_model, save, study

pytestmark = pytest.mark.browser

MARKUP = "<img src=x onerror=alert(1)>"
SOURCE = f"""model = Model(states=["{MARKUP}", "b", "c"])
model.move("{MARKUP}", "b")(lambda site, p: 1 + site.count("b"))
model.move("b", "c")(lambda site, p: 1)
model.move("c", "{MARKUP}")(lambda site, p: 1)
"""


def test_the_report_is_whole_offline_and_shows_users_text_as_text(tmp_path):
    save(study(custom_model(tmp_path, SOURCE), run={"time": 15}), tmp_path / "s.yaml")
    command("kmc-epr", "run", "s.yaml", cwd=tmp_path)
    alone = shutil.copy(tmp_path / "results" / "test" / "report.html", tmp_path / "alone.html")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page, requests = browser.new_page(viewport={"width": 420, "height": 800}), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(alone.as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [alone.as_uri()]
        headings = ["Verdict", "Figures", "Tables", "Convergence", "Provenance"]
        assert page.locator("h2").all_inner_texts() == headings
        assert page.locator(".verdict").inner_text().startswith("Run lie on stripes")
        assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 4
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        assert MARKUP in page.locator("body").inner_text()
        assert page.locator("#convergence + ul li").count() > 0


def test_a_report_of_the_bias_fits_a_phone_and_shows_users_text_as_text(tmp_path):
    run = {"regime": "transient", "time": 2, "chains": 20}
    report = {"observable": f"fraction_{MARKUP}", "current_step": 0.1, "remark": MARKUP}
    save(
        study(custom_model(tmp_path, SOURCE), [8], ["bias"], run) | {"report": report},
        tmp_path / "s.yaml",
    )
    command("kmc-epr", "run", "s.yaml", cwd=tmp_path)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 420, "height": 800})
        page.goto((tmp_path / "results" / "test" / "report.html").as_uri())
        verdict = page.locator(".verdict").inner_text()
        assert verdict.startswith("Undecided") and MARKUP in verdict
        assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 4
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
