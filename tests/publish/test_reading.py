"""What a reader does with the report of a small city, which has a divided avenue as its corridor."""

import json
import re
from copy import copy
from datetime import date
from shutil import copytree

import pytest
import shapely

from stc_pipeline.project import open_project
from stc_pipeline.publish import report as module
from stc_pipeline.store.partitions import Store
from tests.projects import configure, stc
from tests.publish.files import report
from tests.publish.pages import go_to, is_in_view, middle_of, text
from tests.scenes import lonlat
from tests.sql.handmade import MONDAY, TUESDAY, City, road

pytestmark = pytest.mark.slow

NORTH = ("n0", "n1", "n2")
CROSS_STREETS = ("Market Street", "6th Street", "16th Street", "Geary Boulevard")
# The halo's width, height and middle as shares of the map, or null.
HALO = """() => {
  const canvas = document.getElementById("roads"), { width, height } = canvas;
  const pixels = new Uint32Array(canvas.getContext("2d").getImageData(0, 0, width, height).data.buffer);
  const [xs, ys] = [new Set(), new Set()];
  pixels.forEach((rgba, at) => rgba === 0xff8ae9ff && xs.add(at % width / width) && ys.add((at / width | 0) / height));
  const [[west, east], [north, south]] = [xs, ys].map((values) => [Math.min(...values), Math.max(...values)]);
  return xs.size ? { width: east - west, height: south - north, x: (west + east) / 2, y: (north + south) / 2 } : null;
}"""
COLOURS_OF = """(canvas) => {
  const { data } = canvas.getContext("2d").getImageData(115, 15, canvas.width - 125, canvas.height - 45);
  const counts = new Map();
  for (const pixel of new Uint32Array(data.buffer)) counts.set(pixel, (counts.get(pixel) ?? 0) + 1);
  return [...counts.values()].filter((count) => count > data.length / 4 / 20).length;
}"""


def piece(segment_id, name, start, end, road_class="primary"):
    length_m = shapely.LineString([start, end]).length
    row = road(segment_id, "a", "b", name, None, length_m, road_class)
    return row | {
        "from_node": str(start),
        "to_node": str(end),
        "geometry": shapely.LineString(lonlat([start, end])).wkb,
    }


def roads():
    for at in range(3):
        yield piece(f"n{at}", "Van Ness Avenue", (0, 400 * at), (0, 400 * at + 400))
        yield piece(f"s{at}", "Van Ness Avenue", (-30, 400 * at + 400), (-30, 400 * at))
    for at, name in enumerate(CROSS_STREETS):
        yield piece(f"x{at}", name, (-30, 400 * at), (0, 400 * at))
        yield piece(f"e{at}", name, (0, 400 * at), (500 + 100 * at, 400 * at))
    yield piece("oak", "Oak Street", (500, 0), (600, 400), "residential")
    yield piece("grove", "Oak Grove Street", (600, 400), (700, 800))
    yield piece("bypass", "US 101", (3000, 1200), (3000, 1100), "motorway")
    yield piece("bayshore", "US 101 - Bayshore Freeway", (3000, 1100), (3000, 0), "motorway")
    yield piece("ramp", None, (800, 1200), (1000, 1200), "motorway_link")
    yield piece("bridge", "Oakland Bay Bridge", (1000, 1200), (3000, 1200), "motorway")


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    """Northbound, the avenue runs at 20 km/h from 08:00 to 12:00 on Monday, and at 10 on Tuesday."""
    city = City(tmp_path_factory.mktemp("avenue") / "city", (MONDAY, TUESDAY), roads=list(roads()))
    for day, kmh in ((MONDAY, 20), (TUESDAY, 10)):
        for segment in NORTH:
            city.speeds(segment, "08:00", [kmh] * 16, day=day)
            for number in range(6):
                city.drive(f"cab{number}", segment, "08:00", 1440 / kmh, day, 400)
                city.drive(f"cab{number}", segment, f"{14 + number % 2 * 2}:00", 24, day, 400)
                city.drive(f"cab{number}", segment, f"{15 + number % 2 * 2}:00", 24, day, 400)
    for position, (segment, metres) in enumerate([("s0", 10), ("x0", 30), *((segment, 400) for segment in NORTH)]):
        city.add("corridor_segments", None, corridor="van_ness", position=position, segment_id=segment, length_m=metres)
    span = {"started_at": city.at("08:00", TUESDAY), "ended_at": city.at("09:00", TUESDAY), "max_queue_m": 1200}
    # The fleet's delay, that beyond the usual, the chance of being real, and the vehicles.
    jams = {"e0": (9000, 60, 0.9, 9), "e1": (3000, 2400, 0.5, 2), "ramp": (1900, 1800, 0.9, 9)}
    jams |= dict.fromkeys(("e2", "e3", "oak", "grove"), (30, 30, 0.6, 2))
    for segment, figures in jams.items():
        size = dict(zip(("fleet_delay_s", "excess_delay_s", "probability", "n_vehicles"), figures, strict=True))
        city.add("congestion_events", TUESDAY, segment_id=segment, segment_ids=[segment], **span, **size)
    [(lon, lat)] = lonlat([(2500, -1500)])
    gap = {"kind": "missing_road", "segment_id": "oak", "length_m": 2100, "n_vehicles": 4}
    city.add("network_gaps", TUESDAY, lon=lon, lat=lat, **gap)
    city.build()
    return city


@pytest.fixture(scope="module")
def file(city):
    return report(city.root, city.root.parent / "report.html")


@pytest.fixture
def page(visit, file):
    return visit(file)


def find(page, typed):
    page.fill("#search", typed)
    page.press("#search", "Enter")


def delay_s_of(page):
    minutes, seconds = re.fullmatch(r"(?:(\d+) min )?(\d+) s", text(page, "#bottlenecks .delay")).groups(0)
    return 60 * int(minutes) + int(seconds)


def test_the_address_keeps_the_place_and_the_time(page, visit, file):
    def seen(page):
        parts = ("#now", "#segment-id", "#legend-title", "#legend-halo", "#legend-grey", "#ruler")
        return [text(page, part) for part in parts], pytest.approx(page.evaluate(HALO), abs=0.02)

    opening = seen(page)
    find(page, "Geary")
    page.click("#zoom-out")
    page.click("#against-typical")
    page.check("#only-measured")
    go_to(page, "17:15")
    page.wait_for_url("**time=17:15**")
    words, halo = seen(page)
    address = page.url[page.url.index("#") :]
    assert (words, page.evaluate(HALO)) == seen(visit(file, address)) != opening
    page.reload()
    page.wait_for_selector("[data-state=ready]")
    assert (seen(page)[0], page.evaluate(HALO)) == (words, halo)
    page.goto(file.as_uri() + "#time=03:00&road=s1")
    page.wait_for_selector("#now:has-text('03:00')")
    assert text(page, "#segment-id").endswith("s1")


def test_an_address_of_another_report_opens_the_usual_view(visit, file):
    page = visit(file, "#time=25:61&road=gone&colour=constructor&map=1_x&lit=jam:length&corridor=gone")
    assert (text(page, "#segment-name"), text(page, "#now")[:2]) == ("Van Ness Avenue", "08")
    assert "free flow" in text(page, "#legend-title")


def test_a_gap_is_marked_where_it_is_and_not_on_the_nearest_road(page):
    page.click("#gaps button")
    halo = page.evaluate(HALO)
    assert (halo["x"], halo["y"]) == pytest.approx((0.5, 0.5), abs=0.01)
    page.wait_for_url("**lit=gap:1**")
    lon, lat, _ = map(float, page.url.split("map=")[1].split("_"))
    assert (lon, lat) == pytest.approx(tuple(lonlat([(2500, -1500)])[0]), abs=0.0002)
    assert halo["height"] < 0.1
    page.keyboard.press("Escape")
    assert page.evaluate(HALO) is None


def test_a_bottleneck_is_the_whole_queue_of_the_command(page, city):
    [row] = json.loads(stc("bottlenecks", "--project", city.root, "--days", "weekday", "--format", "json").out)
    assert delay_s_of(page) == round(row["delay_s_per_pass"])
    delay = text(page, "#bottlenecks .delay")
    assert (
        text(page, "#bottlenecks") == f"1 Van Ness Avenue {delay} Northbound, Market Street to Geary Boulevard · 1.2 km"
    )
    assert "the time that one vehicle loses" in text(page, "#bottlenecks-note")
    find(page, "Oak")
    go_to(page, "03:00")
    page.click("#bottlenecks button")
    # The map shows the queue's 1,200 m, and 250 m at each end.
    assert page.evaluate(HALO)["height"] == pytest.approx(1200 / 1700, abs=0.05)
    assert text(page, "#now") == "08:00"
    assert "1 Bottleneck Chosen: Bottleneck 1" in text(page, "#legend")
    # Its pin stands beside the middle of the last block.
    (x, y), metre_px = middle_of(page), (page.locator("#roads").bounding_box()["height"] - 48) / 1700
    go_to(page, "03:00")
    page.mouse.click(x + 24, y - 400 * metre_px)
    assert text(page, "#now") == "08:00"


def test_the_jams_lead_with_those_that_are_unusual_and_sure(page, city):
    names = page.locator("#events .name:visible").all_inner_texts()
    assert names == [row["name"] for row in city.sql("select name from jams order by rank limit 5")]
    assert text(page, "#events").startswith("Ramp to Oakland Bay Bridge +30 min 08:00\u201309:00")
    assert "the fleet's vehicles lost together" in text(page, "#events-note")
    page.click("#more-events")
    assert page.locator("#events .name:visible").count() == 7


def give_stats(monkeypatch, name, **stats):
    """A table that is written by hand has none."""
    read_record = Store.read_record

    def with_stats(store, table, day=None):
        if (record := read_record(store, table, day)) and table == name:
            record.stats.update(stats)
        return record

    monkeypatch.setattr(Store, "read_record", with_stats)


def test_with_traffic_volumes_a_bottleneck_is_in_hours_a_day(city, page, show, tmp_path):
    delay_s = delay_s_of(page)
    counted = copy(city)
    counted.root, counted.roads = (
        copytree(city.root, tmp_path / "copy"),
        [row | {"daily_volume": 3600} for row in roads()],
    )
    counted.project = open_project(counted.root)
    counted.build()
    page = show(counted.root)
    # With 3,600 vehicles a day, the hours that all lose are the seconds that one does.
    assert float(text(page, "#bottlenecks .delay").removesuffix(" h")) == pytest.approx(delay_s, abs=0.5)
    assert "the hours that all traffic loses" in text(page, "#bottlenecks-note")


def test_only_faults_of_speeds_are_called_so(city, show, monkeypatch):
    give_stats(monkeypatch, "raw_traces", set_aside={"frozen_speed": 7, "impossible_jump": 1186})
    assert text(show(city.root), "#records-note") == "Reported speeds set aside, their positions kept: 7 frozen speed."


def test_a_street_is_found_as_people_write_it_and_lit(page):
    streets = {"6th St": "6th Street", "Oak": "Oak Street", "geary blvd.": "Geary Boulevard", "the 16": "16th Street"}
    for typed, name in (streets | {"bay bri": "Oakland Bay Bridge", "Van Néss Ave": "Van Ness Avenue"}).items():
        find(page, typed)
        assert (text(page, "#segment-name"), text(page, "#legend-halo")) == (name, f"Chosen: {name}")
        halo = page.evaluate(HALO)
        assert (halo["x"], halo["y"]) == pytest.approx((0.5, 0.5), abs=0.03)
    find(page, "Nowhere")
    assert page.locator("#search").evaluate("box => box.validationMessage") == "No street or junction has that name."


def test_a_route_an_ordinal_and_a_junction_are_found_and_found_again(page):
    find(page, "sixth street")
    assert text(page, "#legend-halo") == "Chosen: 6th Street"
    find(page, "101")
    assert page.evaluate(HALO)["height"] == pytest.approx(1200 / 1700, abs=0.05)
    find(page, "Van Ness and Geary")
    assert text(page, "#legend-halo") == "Chosen: Van Ness Avenue and Geary Boulevard"
    assert text(page, "#segment-place").endswith("to Geary Boulevard")
    there = page.evaluate(HALO)
    page.click("#zoom-all")
    assert page.evaluate(HALO) != there
    page.press("#search", "Enter")
    assert page.evaluate(HALO) == there


def test_a_tap_on_a_corridors_diagram_or_its_labels_goes_to_that_time(visit, file):
    page = visit(file, size=(375, 700), has_touch=True)
    box = page.locator("#diagram-day").bounding_box()
    hour_px, middle, bottom = (box["width"] - 108) / 24, box["height"] / 2, box["height"] - 7
    taps = [(104 + 10.15 * hour_px, middle, "10:00"), (104 + 11.7 * hour_px, bottom, "12:00"), (50, middle, "12:00")]
    for x, y, clock in taps:
        page.tap("#diagram-day", position={"x": x, "y": y})
        assert (text(page, "#now"), is_in_view(page, "#stage")) == (clock, True)


def test_the_finding_comes_first(page):
    assert text(page, "#finding") == (
        "Traffic was slowest at 08:00, when 1.2 km of road ran below 70% of free flow. "
        "The worst jam was on Ramp to Oakland Bay Bridge (08:00\u201309:00)."
    )


def test_the_map_is_saved_with_its_heading_and_key(page):
    with page.expect_download() as saving:
        page.click("#save-map")
    picture = saving.value.path().read_bytes()
    assert picture.startswith(b"\x89PNG")
    assert int.from_bytes(picture[20:24]) > page.locator("#roads").bounding_box()["height"] + 60


def test_the_arrow_keys_step_after_any_click(page):
    page.click("#play")
    for part in ("#play", "#roads", "#against-typical", "#events button", "#diagram-day", "#zoom-in", "h1", "#slider"):
        page.click(part)
        frame, title = int(page.input_value("#slider")), text(page, "#legend-title")
        for key in ("ArrowRight", "ArrowRight", "ArrowLeft"):
            page.keyboard.press(key)
        assert (int(page.input_value("#slider")), text(page, "#legend-title")) == (frame + 1, title), part
    find(page, "Oak")
    page.keyboard.press("ArrowLeft")
    assert int(page.input_value("#slider")) == frame


def test_the_tip_under_a_resting_pointer_follows_the_play(page):
    page.click("#bottlenecks button")
    page.clock.install()
    page.clock.pause_at("2100-01-01")
    page.click("#play")
    page.mouse.move(*middle_of(page))
    assert "10 km/h" in text(page, "#tip")
    page.clock.fast_forward(10_000)
    assert "50 km/h" in text(page, "#tip")


def test_against_typical_gives_the_typical_speed_and_its_diagram(page):
    page.click("#against-typical")
    assert text(page, "#segment-now").startswith("10 km/h typically 20 km/h · 50% of that")
    assert page.locator("#segment-chart .usual").count() == 1
    assert page.locator("#diagram-usual").evaluate(COLOURS_OF) == 2
    assert text(page, "#usual-title") == "A typical weekday, from 1 other day, in km/h"


def test_a_corridor_has_its_direction_cross_streets_and_values(page):
    assert text(page, "#segment-place").startswith("Northbound")
    assert text(page, "#corridor-way").startswith("Northbound")
    assert page.get_attribute("#diagram-day", "aria-label").endswith("16th Street, Geary Boulevard")
    for diagram, words in (("#diagram-day", "10:00: 10 km/h"), ("#diagram-usual", "10:00: typically 20 km/h")):
        box = page.locator(diagram).bounding_box()
        page.hover(diagram, position={"x": 104 + (box["width"] - 108) * 10.15 / 24, "y": box["height"] / 2})
        assert text(page, "#diagram-tip").startswith(f"Van Ness Avenue Northbound, 6th Street to 16th Street {words}")


def test_a_divided_road_leads_to_its_other_direction(visit, file):
    page = visit(file, "#road=n1")
    for segment in ("s1", "n1"):
        page.click("#opposite")
        assert text(page, "#segment-id").endswith(segment)
    find(page, "Geary")
    assert not page.is_visible("#opposite")


@pytest.mark.parametrize("size", [(1366, 650), (375, 600)])
def test_a_small_screen_keeps_the_clock_and_a_taps_result_in_view(visit, file, size):
    page = visit(file, size=size, has_touch=True)
    assert is_in_view(page, "#clock")
    page.tap("#bottlenecks button")
    assert [is_in_view(page, part) for part in ("#stage", "#segment-now", "#clock")] == [True] * 3
    page.evaluate("scrollTo(0, 0)")
    page.touchscreen.tap(*middle_of(page))
    assert is_in_view(page, "#segment-now")
    for button, clock in (("#later", "08:15"), ("#earlier", "08:00")):
        page.touchscreen.tap(*middle_of(page, button))
        assert text(page, "#now") == clock
    assert page.evaluate("document.documentElement.scrollWidth") == size[0]


def test_the_headline_has_the_share_observed(page):
    assert re.search(r"of the length and hours observed [\d.]+%", text(page, "#figures"))


def test_the_setting_for_miles_and_min_vehicles_hold_everywhere(city, show, tmp_path):
    configure(root := copytree(city.root, tmp_path / "copy"), publish={"units": "miles", "min_vehicles": 5})
    page = show(root)
    assert page.locator("#events .name").all_inner_texts() == ["Ramp to Oakland Bay Bridge", "Market Street"]
    assert not page.is_visible("#map-gaps")
    assert all("0.7 mi" in text(page, part) for part in ("#events", "#bottlenecks"))
    page.click("#against-typical")
    page.hover("#diagram-day")
    assert "mph" in text(page, "#diagram-tip")
    assert not {"km", "km/h", "m"} & set(text(page, "body").split())


def test_merged_steps_are_named_and_stepped_through(city, show, monkeypatch):
    monkeypatch.setattr(module, "MAX_CELLS", 1)
    page = show(city.root)
    assert "60-minute steps (means of 15-minute intervals)" in text(page, "#subtitle")
    page.click("#events button")
    page.click("#later")
    assert text(page, "#clock") == "09:00 to 10:00"


def test_the_hour_that_comes_twice_has_an_address_for_each_time(tmp_path, show):
    city = City(tmp_path / "city", (date(2024, 10, 27),), interval_s=3600)
    city.speeds("ab", "02:00", [10, 30], day=city.days[0])
    city.build()
    page = show(city.root)
    assert (text(page, "#clock"), text(page, "#segment-now b")) == ("02:00 to 02:00", "10 km/h")
    page.click("#later")
    page.wait_for_url("**time=02:00b**")
    page.reload()
    page.wait_for_selector("[data-state=ready]")
    assert (text(page, "#clock"), text(page, "#segment-now b")) == ("02:00 to 03:00 (again)", "30 km/h")
