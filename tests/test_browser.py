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


def test_the_report_is_whole_offline_fits_a_phone_and_shows_users_text_as_text(tmp_path):
    settings = study(custom_model(tmp_path, SOURCE), [8], ["bias", "expansion"], {"time": 15})
    report = {"observable": f"fraction_{MARKUP}", "remark": f"`{MARKUP}`"}
    save(settings | {"report": report}, tmp_path / "s.yaml")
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
        by_bias, by_rates = page.locator(".verdict").all_inner_texts()
        assert by_bias.startswith("Undecided") and MARKUP in by_bias
        assert by_rates.startswith("Run lie on stripes")
        assert MARKUP in page.locator("code").all_inner_texts()
        are_drawn = page.evaluate("[...document.images].map(i => i.naturalWidth > 0)")
        assert all(are_drawn) and len(are_drawn) == page.locator("figure").count() > 3
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        assert page.locator("#convergence + ul li").count() > 0
