"""`stc live` as a process, and its page in headless Chromium."""

import json
import re
import time
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import pytest

from tests.browser import browser_page, screenshot
from tests.fleets import write_traces
from tests.live.street import morning_with_a_jam, until_now
from tests.projects import STC, configure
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
        assert "no recent record" in page.inner_text("#stale")
        page.click("#corridors button")
        page.fill("#ahead", "6")
        ruler = page.inner_text("#ruler")

        write_traces(street, until_now(morning_with_a_jam()), "today.csv")
        page.wait_for_selector("#events button")
        assert not page.is_visible("#stale")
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
        page.wait_for_url("**colour=speed**")
        page.reload()
        page.wait_for_selector("[data-state=ready]")
        assert (page.inner_text("#segment-place"), page.inner_text("#ruler")) == place
        assert page.inner_text("#legend-title") == "Speed, mph"

        loop.terminate()
        assert loop.wait(PATIENCE_S) == 0
        page.clock.set_fixed_time(time.time() + 600)
        page.wait_for_selector("#stale:has-text('last renewed')")
    assert faults == []
    assert json.loads((street / "data/.live-page/now.json").read_text())["events"]
