"""The report and the listening test, in headless Chromium, opened from disk."""

import json
import shutil
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from pipelines.evaluate.report import write_report
from pipelines.evaluate.results import Results
from pipelines.storage import storage_path
from pipelines.storage.tables import read_table
from tests.pipelines.evaluate.conftest import HOSTILE


@pytest.fixture
def page(browser):
    page, problems = browser.new_page(viewport={"width": 375, "height": 700}), []
    page.on("pageerror", lambda error: problems.append(error))
    page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
    page.on(
        "request", lambda r: r.url.startswith(("file:", "data:", "blob:")) or problems.append(r.url)
    )
    yield page
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    assert not problems
    page.close()


def test_the_report_plays_and_switches_at_the_same_place(page, report):
    page.goto((report / "index.html").as_uri())
    assert page.locator("h2").first.inner_text() == "Summary"
    assert page.locator("#clip option").first.inner_text().startswith(HOSTILE)
    page.locator(".take .play").first.press("Enter")
    page.wait_for_function("player.currentTime > 0.1")
    page.evaluate(
        "player.pause(); player.currentTime = 1;"
        "player.onplaying = () => player.duration > 3 && (window.at = player.currentTime)"
    )
    page.keyboard.press("1")
    page.wait_for_function("window.at > 0")
    assert page.evaluate("[player.duration, at]") == pytest.approx([4, 2], abs=0.15)
    expect(page.locator(".take .play").nth(1)).to_have_attribute("aria-pressed", "true")
    assert page.evaluate("[...document.querySelectorAll('.take img')].every((i) => i.naturalWidth)")
    worst = page.locator("#worst a").last
    worst.click()
    assert page.locator("#clip").input_value() == worst.inner_text()


def test_a_thousand_rows_are_shown_a_page_at_a_time(page, report, tmp_path):
    results = Results.read(storage_path(report))
    rows = [row | {"clip": f"copy {n}/{row['clip']}"} for n in range(15) for row in results.rows]
    write_report(replace(results, rows=rows), storage_path(tmp_path))
    page.goto((tmp_path / "index.html").as_uri())
    page.get_by_role("button", name="Next").click()
    expect(page.locator("#extent")).to_have_text("16 to 30 of 1080")
    page.locator("#filter").fill("copy 7/sung")
    expect(page.locator("#extent")).to_have_text("1 to 15 of 36")
    assert page.locator("*").count() < 1500


def test_a_listening_round_merges_into_a_known_mos(tsmnet, page, report, untrained, tmp_path):
    blind = shutil.copytree(report / "listening", tmp_path / "for raters")
    exposed = (blind / "index.html").read_text() + " ".join(file.name for file in blind.rglob("*"))
    assert not any(name in exposed for name in ("hybrid", "wsola", "untrained"))
    grades = {"hybrid": [5] * 10, "wsola": [2, 4] * 5, str(untrained): [1] * 10}
    models, orders = (
        {row["id"]: row["model"] for row in Results.read(storage_path(report)).rows},
        set(),
    )
    page.goto((blind / "index.html").as_uri())
    page.get_by_role("button", name="Play A").click()
    page.wait_for_function("player.currentTime > 0")
    for trial in range(10):
        expect(page.locator("#heading")).to_contain_text(f"clip {trial + 1} of 10")
        expect(page.locator("#next")).to_be_disabled()
        ids = page.locator("input[value='1']").evaluate_all("(all) => all.map((i) => i.name)")
        orders.add(tuple(models[name] for name in ids))
        for name in ids:
            page.locator(f"input[name='{name}'][value='{grades[models[name]][trial]}']").press(
                "Space"
            )
        if trial == 4:
            page.reload()
        page.locator("#next").press("Enter")
    assert len(orders) > 1
    expect(page.locator("#heading")).to_have_text("Round 1 is complete")
    with page.expect_download() as download:
        page.locator("#save").click()
    download.value.save_as(saved := tmp_path / "ratings.json")

    assert "from 30 ratings by 1 rater" in tsmnet("mos", report, saved, saved).out
    scores = read_table(storage_path(report / "mos.parquet")).to_pylist()
    overall = {
        s["model"]: (s["mos"], s["margin"]) for s in scores if not s["dataset"] and not s["speed"]
    }
    assert overall == {
        "hybrid": (5, 0),
        "wsola": (3, pytest.approx(0.754, abs=1e-3)),
        str(untrained): (1, 0),
    }
    assert (
        sum(s["ratings"] for s in scores if s["dataset"])
        == sum(s["ratings"] for s in scores if s["speed"])
        == 30
    )
    saved.write_text(json.dumps(json.loads(saved.read_text()) | {"test": "other"}))
    assert "another report" in tsmnet("mos", report, saved, status=2).err
