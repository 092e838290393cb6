"""The report and the listening test, in headless Chromium, from disk and from a plain server."""

import json
import os
import shutil
import threading
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from playwright.sync_api import expect

from pipelines.evaluate.report import write_report
from pipelines.evaluate.results import Results
from pipelines.storage import storage_path
from pipelines.storage.tables import read_table
from tests.pipelines.evaluate.conftest import HOSTILE
from tsmnet.quality.measures import MEASURES


@pytest.fixture
def page(browser):
    page, problems = browser.new_context(viewport={"width": 375, "height": 700}).new_page(), []
    page.on("pageerror", lambda error: problems.append(error))
    page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
    page.on(
        "request",
        lambda r: (
            r.url.startswith(("file:", "data:", "blob:", "http://127.0.0.1:"))
            or problems.append(r.url)
        ),
    )
    yield page
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    assert not problems
    page.context.close()


@pytest.fixture(params=["disk", "a server without Range requests"])
def address_of(request):
    with ExitStack() as stack:

        def address(folder):
            if request.param == "disk":
                return folder.as_uri()
            handler = partial(SimpleHTTPRequestHandler, directory=folder)
            server = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), handler))
            threading.Thread(target=server.serve_forever, daemon=True).start()
            stack.callback(server.shutdown)
            return f"http://127.0.0.1:{server.server_port}"

        yield address


def test_the_report_plays_and_switches_at_the_same_place(page, report, address_of):
    page.goto(f"{address_of(report)}/index.html")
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


def test_back_plays_the_clip_that_is_shown(page, report):
    originals = {row["clip"]: row["original_id"] for row in Results.read(storage_path(report)).rows}
    page.goto((report / "index.html").as_uri())
    visited = [page.locator("#clip").input_value()]
    for link in page.locator("#worst a").all()[:3]:
        link.click()
        visited.append(link.inner_text())
    page.get_by_role("link", name="Blind listening test").click()
    for clip in reversed(visited):
        page.go_back()
        expect(page.locator("#clip")).to_have_value(clip)
        page.locator(".take .play").first.click()
        page.wait_for_function(f"player.src.includes('{originals[clip]}')")


def test_every_measure_is_in_view_or_said_to_be_missing(page, report):
    page.set_viewport_size({"width": 1000, "height": 700})
    page.goto((report / "index.html").as_uri())
    summary = page.locator("#summary").inner_text().lower()
    assert all(measure.title.lower() in summary for measure in MEASURES.values())
    assert page.locator("#summary .scroll").evaluate("(box) => box.scrollWidth <= box.clientWidth")
    page.locator("#order").select_option("ripple_db")
    expect(page.locator("#columns th").nth(3)).to_contain_text("Ripple")
    page.set_viewport_size({"width": 375, "height": 700})


def test_missing_or_damaged_audio_is_said(page, report, address_of, tmp_path):
    blind = shutil.copytree(report / "listening", tmp_path / "blind")
    page.goto(f"{address_of(blind)}/index.html")
    missing, damaged, _ = shown_versions(page)
    (blind / f"audio/{missing}.flac").unlink()
    (blind / f"audio/{damaged}.flac").write_bytes(b"not audio")
    for key, name in (("a", missing), ("b", damaged)):
        page.keyboard.press(key)
        expect(page.get_by_role("alert")).to_contain_text(f"cannot be decoded: audio/{name}")
    page.keyboard.press("c")
    page.wait_for_function("player.currentTime > 0")
    expect(page.locator("#trouble")).to_be_hidden()


def shown_versions(page):
    return page.locator("input[value='1']").evaluate_all("(all) => all.map((i) => i.name)")


def rate_by_keys(page, grades):
    for letter, grade in zip("abc", grades, strict=True):
        page.keyboard.press(letter)
        page.keyboard.press(grade)


def save(page, file):
    with page.expect_download() as download:
        page.locator("#save").click()
    download.value.save_as(file)
    return [one["rating"] for one in json.loads(file.read_text())["ratings"]]


def test_keys_rate_and_the_last_clip_is_corrected_after_a_save(tsmnet, page, report, tmp_path):
    page.goto((report / "listening/index.html").as_uri())
    for _ in range(10):
        rate_by_keys(page, "111")
        page.locator("#next").press("Enter")
    assert save(page, tmp_path / "z.json") == [1] * 30
    page.get_by_role("button", name="Back").click()
    rate_by_keys(page, "555")
    assert save(page, tmp_path / "a.json") == [1] * 27 + [5] * 3
    os.utime(tmp_path / "a.json", (0, 0))  # mail keeps no times
    for files in ([tmp_path], [tmp_path / "a.json", tmp_path / "z.json"]):
        assert tsmnet("mos", report, *files).out.splitlines()[3].count("1.40") == 3


def test_two_tabs_lose_no_rating(page, report, tmp_path):
    other = page.context.new_page()
    for tab in (page, other):
        tab.goto((report / "listening/index.html").as_uri())
    for grades in ("123", "444"):
        rate_by_keys(page, grades)
        page.locator("#next").click()
    expect(other.locator("#tally")).to_have_text("6 ratings so far.")
    rate_by_keys(other, "521")
    assert save(other, tmp_path / "a.json") == [5, 2, 1, 4, 4, 4]
    expect(page.locator("#heading")).to_contain_text("clip 3")
    assert save(page, tmp_path / "b.json") == [5, 2, 1, 4, 4, 4]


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
        ids = shown_versions(page)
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
