"""`stc live` as a process, and its page in headless Chromium."""

import json
import re
import time
from urllib.error import HTTPError
from urllib.parse import urlsplit
from urllib.request import Request, urlopen

import polars as pl
import pytest

from tests.browser import browser_page, screenshot
from tests.fleets import write_traces
from tests.live.street import NINE_S, instant, morning_with_a_jam, tick, until_now
from tests.projects import STC, build, configure
from tests.publish.files import report
from tests.publish.pages import is_in_view, text
from tests.servers import PATIENCE_S, started, wait_for

pytestmark = pytest.mark.slow
TITLE = "<img src=x onerror=alert(1)>"


def test_the_page_renews_itself_keeps_the_readers_place_and_warns_when_stale(street, tmp_path):
    configure(street, live={"every_s": 1, "stale_after_s": 300}, publish={"units": "miles"})
    log, faults = tmp_path / "live.log", []
    with (
        started([*STC, "live", "--project", street, "--port", 0, "--title", TITLE], log) as loop,
        browser_page() as page,
    ):
        wait_for(lambda: "STALE" in log.read_text(), "the first tick", loop)
        address = re.search(r"http://127\.0\.0\.1:\d+/", log.read_text())[0]
        with pytest.raises(HTTPError, match="400"):
            urlopen(Request(address, headers={"Host": "elsewhere.example"}))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.goto(address)
        page.wait_for_selector("[data-state=ready]")
        assert page.inner_text("#title") == TITLE
        assert page.inner_text("#legend-title") == "Speed as a share of free flow, %"
        assert "no recent record" in page.inner_text("#stale")
        page.click("#corridors button")
        page.fill("#ahead", "6")
        ruler = page.inner_text("#ruler")

        write_traces(street, until_now(morning_with_a_jam()), "today.csv")
        page.wait_for_selector("#events button")
        assert not page.is_visible("#stale")
        assert page.inner_text("#finding").startswith("The longest jam is on High Street")
        assert (page.input_value("#ahead"), page.inner_text("#ruler")) == ("6", ruler)
        assert page.inner_text("#segment-name") == "High Street"
        page.fill("#ahead", "0")
        page.click("#events button")
        assert re.match(r"\d mph.*typically [12]\d mph", page.inner_text("#segment-now"))
        screenshot(page, "live")
        page.keyboard.press("ArrowRight")
        page.click("#later")
        assert page.input_value("#ahead") == "2"
        place = page.inner_text("#segment-place"), page.inner_text("#ruler")
        page.get_by_role("radiogroup").get_by_text("Speed").click()
        page.wait_for_url("**ahead=2**colour=speed**")
        page.reload()
        page.wait_for_selector("[data-state=ready]")
        assert (page.inner_text("#segment-place"), page.inner_text("#ruler")) == place
        assert page.inner_text("#legend-title") == "Speed, mph"
        assert page.input_value("#ahead") == "2"
        page.fill("#search", "high st")
        page.press("#search", "Enter")
        assert page.input_value("#search") == "High Street"
        page.set_viewport_size({"width": 375, "height": 600})
        page.click("#events button")

        loop.terminate()
        assert loop.wait(PATIENCE_S) == 0
        page.clock.set_fixed_time(time.time() + 600)
        page.wait_for_selector("#stale:has-text('last renewed')")
        assert is_in_view(page, "#stale")
    assert faults == []
    assert json.loads((street / "data/.live-page/now.json").read_text())["events"]


def test_a_stopped_replay_warns_whoever_opens_it_later(street):
    write_traces(street, morning_with_a_jam(), "tuesday.csv")
    tick(street, NINE_S)
    with browser_page() as page:
        page.route("**/*", lambda route: route.fulfill(path=street / "data/.live-page" / file_of(route.request.url)))
        for later_s, warning in ((0, ""), (3 * 3600, "Out of date: these speeds were last renewed 3 h ago.")):
            page.clock.set_fixed_time(time.time() + later_s)
            page.goto(f"http://localhost/index.html?{later_s}")
            page.wait_for_selector("[data-state=ready]")
            assert (text(page, "#subtitle")[:6], page.text_content("#stale")) == ("Replay", warning)


def file_of(address):
    return urlsplit(address).path.lstrip("/")


def test_the_report_of_a_day_that_is_not_over_ends_at_its_last_record(street, tmp_path, monkeypatch):
    write_traces(street, morning_with_a_jam().filter(pl.col("recorded_at") < instant(NINE_S - 10)), "tuesday.csv")
    monkeypatch.setattr("stc_pipeline.tables.traces.today", lambda zone: instant(NINE_S).date())
    build(street)
    with browser_page() as page:
        page.goto(report(street, tmp_path / "report.html").as_uri())
        page.wait_for_selector("[data-state=ready]")
        assert "up to 09:00: the day is not over" in text(page, "#subtitle")
        assert re.search(r"Since 08:\d\d", text(page, "#events"))
        page.fill("#slider", "0")
        page.click("#events button")
        assert "08:45" <= text(page, "#now") < "09:00"
        page.fill("#slider", page.get_attribute("#slider", "max"))
        assert text(page, "#until") == "to 09:00"
