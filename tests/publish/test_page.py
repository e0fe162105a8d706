"""The report in headless Chromium, opened from disk and used as a reader would."""

import json
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from io import BytesIO
from math import asinh, pi, radians, tan
from threading import Thread

import pytest
from PIL import Image

from tests.browser import screenshot
from tests.projects import MONDAY, TUESDAY, WEDNESDAY, query, stc
from tests.publish.files import report
from tests.publish.pages import CROSS_SECTION, FASTEST, GREY, SLOW, SLOWEST, click_map, go_to, text
from tests.sql.handmade import City, road

pytestmark = pytest.mark.slow


def test_it_opens_on_the_worst_time_and_the_worst_bottleneck(morning, show):
    page = show(morning.root)
    assert page.title() == "Newtown: road speeds on 2024-05-06"
    assert (text(page, "#now"), text(page, "#segment-name")) == ("08:15", "High Street")
    assert text(page, "#segment-place") == "Eastbound, the road's end to Mill Lane"
    assert text(page, "#segment-now") == "20 km/h 33% of free flow Measured from 5 vehicles · likely 16\u201324 km/h"
    assert page.locator("#bottlenecks .name").all_inner_texts() == ["High Street"]
    assert text(page, "#bottlenecks .delay") == "16 s"
    assert page.locator("#segment-chart .band").count() == 1
    assert page.get_attribute("#segment-chart .dots", "d").count("M") == 4


def test_a_closed_road_is_listed_and_drawn_without_a_speed_for_its_hours(show, tmp_path):
    city = City(tmp_path / "town")
    city.speeds("ab", "10:00", [10] * 16)
    city.speeds("ab", "20:00", [60] * 16)
    for segment in ("ab", "ba"):
        city.close(segment, "09:00", "12:00")
    city.build()
    page = show(city.root)
    assert text(page, "#closures") == "High Street closed 09:00\u201312:00 · Both ways · 1 vehicle where 67 were due"
    go_to(page, "13:00")
    assert page.evaluate(CROSS_SECTION).keys() & {SLOWEST, SLOW}
    page.click("#closures button")
    assert (text(page, "#now"), text(page, "#segment-now")[:6]) == ("10:30", "Closed")
    assert not page.evaluate(CROSS_SECTION).keys() & {SLOWEST, SLOW}


def test_records_are_counted_by_reason(morning, show):
    assert [" ".join(row.split()) for row in show(morning.root).locator("#records tr").all_inner_texts()] == [
        "Matched to a road 12 60.0%",
        "Parked 2 10.0%",
        "Unmatched 4 20.0%",
        "off network 3 15.0%",
        "outlier 1 5.0%",
        "Rejected 2 10.0%",
        "bad time 2 10.0%",
    ]


@pytest.mark.parametrize("options", [[], ["--drive-on-left"]])
def test_each_direction_has_its_own_side_colour_and_click(morning, show, options):
    page = show(morning.root, *options)
    go_to(page, "08:00")
    rows = page.evaluate(CROSS_SECTION)
    eastbound, westbound = rows[SLOWEST], rows[FASTEST]
    # Keeping right, eastbound traffic is on the south side.
    assert (min(eastbound) > max(westbound)) == (not options)
    assert len(eastbound) > len(westbound), "measured is wider than estimated"
    click_map(page, westbound[0])
    assert text(page, "#segment-place") == "Westbound, Mill Lane to the road's end"
    assert "45 km/h" in text(page, "#segment-now")
    assert "Estimated from vehicles that drove through" in text(page, "#segment-now")
    page.click("#opposite")
    assert text(page, "#segment-id") == "1,000 m · segment ab"


def test_the_colours_follow_the_time_and_the_switches(morning, show):
    page = show(morning.root)

    def colours():
        return page.evaluate(CROSS_SECTION).keys() & {SLOWEST, SLOW, FASTEST, GREY}

    go_to(page, "03:00")
    assert colours() == {GREY}
    go_to(page, "08:15")
    assert colours() == {SLOWEST}
    page.get_by_role("radiogroup").get_by_text("Speed").click()
    assert (colours(), text(page, "#legend-title")) == ({SLOW, SLOWEST}, "Speed, km/h")
    page.check("#only-measured")
    assert colours() == {SLOW, GREY}


def test_play_moves_the_clock_until_it_is_paused(morning, show):
    page = show(morning.root)
    page.clock.install()
    page.clock.pause_at("2100-01-01")
    go_to(page, "00:00")
    page.click("#play")
    # The day plays in 40 s.
    page.clock.fast_forward(10_200)
    assert text(page, "#now") == "06:00"
    page.click("#play")
    page.clock.fast_forward(10_000)
    assert text(page, "#now") == "06:00"


def test_a_street_is_found_and_a_bottleneck_leads_to_its_worst_time(morning, show):
    page = show(morning.root)
    page.fill("#search", "mill")
    page.press("#search", "Enter")
    assert (text(page, "#segment-name"), page.is_visible("#opposite")) == ("Mill Lane", False)
    page.click("#bottlenecks button")
    assert (text(page, "#segment-name"), text(page, "#now")) == ("High Street", "08:00")


def test_miles(morning, show):
    page = show(morning.root, "--mph")
    assert text(page, "#segment-now").startswith(
        "12 mph 33% of free flow Measured from 5 vehicles · likely 10\u201315 mph"
    )
    assert text(page, "#segment-free") == "Free flow, 37 mph"
    assert text(page, "#segment-id").startswith("3,281 ft")
    assert "km" not in text(page, "body")


def test_hostile_names_stay_text(tmp_path, show):
    hostile = "</script><img src=x onerror=alert(1)><!-- \"' &amp; {{script}} \\1 ${alert(2)} 中山路"
    city = City(
        tmp_path / "city", roads=[road(hostile, "a", "b", hostile, None), road("x", "b", "c", f"<b>{hostile}", None)]
    )
    city.speeds(hostile, "08:00", [10])
    city.speeds(hostile, "09:00", [50] * 8)
    for _ in range(10):
        city.drive("cab1", hostile, "08:00", 360)
    city.build()
    page = show(city.root, "--title", f"</title>{hostile}")
    assert page.title().startswith(f"</title>{hostile}")
    assert text(page, "h1") == f"</title>{hostile}"
    assert text(page, "#segment-place") == f"Eastbound, the road's end to <b>{hostile}"
    page.hover("#roads", position={"x": 500, "y": page.evaluate(CROSS_SECTION)[SLOWEST][0]})
    assert [text(page, place) for place in ("#segment-name", "#bottlenecks .name", "#tip b")] == [hostile] * 3
    page.fill("#search", hostile)
    page.press("#search", "Enter")
    page.wait_for_url("**lit=street**")
    page.reload()
    page.wait_for_selector("[data-state=ready]")
    assert text(page, "#legend-halo") == f"Chosen: {hostile}"
    assert (page.locator("img").count(), page.locator("script").count()) == (0, 1)


@pytest.mark.parametrize("settings", ["", "[publish]\nmin_vehicles = 3\n"])
def test_a_day_without_any_evidence_says_so(tmp_path, show, settings):
    city = City(tmp_path / "city", roads=[road("ab", "a", "b", None, None, road_class=None)])
    city.configure(settings)
    city.build()
    page = show(city.root)
    assert (text(page, "#segment-name"), text(page, "#bottlenecks")) == ("Unnamed road", "")
    assert not page.is_visible("#legend-pins")
    assert "Too little evidence" in text(page, "#segment-now")
    assert ("fewer than 3 vehicles are withheld" in text(page, "#estimates-note")) == bool(settings)
    assert "NaN" not in page.inner_html("aside") + page.inner_html("main") + page.inner_html("header")


def test_a_simulated_town_agrees_with_its_tables_and_fits_a_phone(built_town, show):
    page = show(built_town)
    screenshot(page, "report")
    ranked = json.loads(stc("bottlenecks", "--project", built_town, "--days", "weekday", "--format", "json").out)
    assert page.locator("#bottlenecks .name").all_inner_texts() == [row["name"] for row in ranked] != []
    [matched] = query(
        built_town, f"select count(*) as n from matched_points where day = '{WEDNESDAY}' and status = 'matched'"
    )
    assert f"{matched['n']:,}" in text(page, "#figures")
    ruler = text(page, "#ruler")
    page.hover("#roads")
    page.mouse.wheel(0, -800)
    page.wait_for_function(
        "ruler => document.getElementById('ruler').innerText.replace('\\xa0', ' ') !== ruler", arg=ruler
    )
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") == 390


def test_the_page_opens_on_the_corridor_and_a_jam_is_a_click_from_its_place_and_time(show, tmp_path):
    city = City(tmp_path / "city", (MONDAY, TUESDAY))
    city.speeds("ab", "14:00", [20, 10, 20], day=TUESDAY)
    city.speeds("bc", "08:00", [5] * 4, day=TUESDAY)
    city.drive("cab", "ab", "14:00", 200, day=TUESDAY)
    city.drive("cab", "bc", "08:00", 900)
    for position, (segment, metres) in enumerate([("ab", 1000.0), ("bc", 500.0)]):
        city.add("corridor_segments", None, corridor="<i>main", position=position, segment_id=segment, length_m=metres)
    span = {"started_at": city.at("14:00", TUESDAY), "ended_at": city.at("14:45", TUESDAY), "is_recurring": False}
    size = {"max_queue_m": 1000, "fleet_delay_s": 600, "n_vehicles": 3}
    city.add("congestion_events", TUESDAY, segment_id="ab", segment_ids=["ab"], **span, **size)
    city.add("network_gaps", TUESDAY, kind="against_oneway", segment_id="bc", lon=13.41, lat=52.505, n_vehicles=9)
    city.build()
    page = show(city.root)
    assert text(page, "#corridor-name") == "<i>main"
    assert text(page, "#events").startswith(
        "High Street 10 min 14:00\u201314:45 · Eastbound, up to Mill Lane · 1,000 m"
    )
    assert text(page, "#gaps").startswith("Mill Lane 9 vehicles Driven against its one-way")
    page.click("#events button")
    assert (text(page, "#now"), text(page, "#segment-name")) == ("14:15", "High Street")
    assert text(page, "#corridor-now") == "Leaving at 14:15: 6.6 min, typically 1.8"
    page.click("#against-typical")
    assert "typical" in text(page, "#legend-title")
    assert SLOWEST in page.evaluate(CROSS_SECTION)
    box = page.locator("#diagram-day").bounding_box()
    page.click("#diagram-day", position={"x": 104 + (box["width"] - 108) * 8.1 / 24, "y": 15})
    assert (text(page, "#now"), text(page, "#segment-name")) == ("08:00", "Mill Lane")
    for width in (1400, 380):
        page.set_viewport_size({"width": width, "height": 800})
        stage, legend = (page.locator(part).bounding_box() for part in ("#stage", "#colours"))
        assert legend["y"] >= stage["y"] + stage["height"] - 1
        assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_a_basemap_is_fetched_and_lies_under_the_roads(browser, morning, tmp_path):
    """Only the tile that holds the middle of the network is red."""
    asked = []

    class Tiles(BaseHTTPRequestHandler):
        def do_GET(self):
            zoom, x, y = map(int, self.path[1:].split("/"))
            middle = int(193.405 / 360 * 2**zoom), int((1 - asinh(tan(radians(52.505))) / pi) / 2 * 2**zoom)
            asked.append(is_middle := (x, y) == middle)
            self.send_response(200)
            self.end_headers()
            Image.new("RGB", (256, 256), "red" if is_middle else "white").save(self.wfile, "PNG")

    with ThreadingHTTPServer(("127.0.0.1", 0), Tiles) as server, browser.new_page() as page:
        Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/{{z}}/{{x}}/{{y}}"
        page.goto(report(morning.root, tmp_path / "page.html", "--basemap", url, "--basemap-credit", "<Us>").as_uri())
        page.wait_for_selector("[data-state=ready]")
        page.wait_for_load_state("networkidle")
        picture = Image.open(BytesIO(page.locator("#stage").screenshot()))
        red, green, *_ = picture.getpixel((picture.width // 2, picture.height // 2))
        assert red > green + 20
        assert text(page, "#basemap-credit") == "<Us>"
        server.shutdown()
    assert 1 == sum(asked) < len(asked)
