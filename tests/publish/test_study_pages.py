"""The pages of stc summary and stc bottlenecks in a browser."""

import json
from datetime import date
from shutil import copytree
from xml.etree import ElementTree

import pytest
import shapely

from stc_pipeline.answers.selection import spelt_days
from tests.projects import configure, stc
from tests.publish.pages import text
from tests.sql.handmade import MONDAY, City, road

THURSDAY, NAME, PHONE = date(2024, 5, 9), "<b>Mill</b> Lane", (390, 844)
N_STREETS = 26
# What the map writes when it is drawn again, each with its place.
WRITTEN = """() => {
  const context = document.getElementById("marks").getContext("2d"), found = {};
  context.fillText = (words, x, y) => (found[words] = { x, y });
  document.getElementById("zoom-all").click();
  delete context.fillText;
  return found;
}"""
TEXT_HEIGHTS = "(texts) => texts.map((text) => text.getBoundingClientRect().height)"


def street(number):
    line = shapely.LineString([(13.4 + 0.02 * (number % 5) + east, 52.5 + 0.01 * (number // 5)) for east in (0, 0.01)])
    ends = {"from_node": f"a{number}", "to_node": f"b{number}", "geometry": line.wkb}
    return road(f"s{number:02}", "a", "b", f"Street {number}" if number else NAME, None) | ends


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    """Streets of 1 km, apart. From 16:00 to 19:00 the first is driven at 8 km/h, and each next one a little faster."""
    roads = [street(number) for number in range(N_STREETS)]
    city = City(tmp_path_factory.mktemp("pages"), (MONDAY, THURSDAY), roads=roads)
    zones = [
        {"type": "Feature", "properties": {"name": name}, "geometry": shapely.geometry.mapping(shapely.box(*box))}
        for name, box in ((NAME, (13.39, 52.49, 13.435, 52.56)), ("East", (13.435, 52.49, 13.5, 52.56)))
    ]
    (city.root / "zones.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": zones}))
    city.configure('[zones]\npath = "zones.geojson"\n[corridors]\nmill = [[13.4, 52.5], [13.41, 52.5]]\n')
    city.add("corridor_segments", None, corridor="mill", position=1, segment_id="s00", length_m=1000.0)
    for day in city.days:
        for number, row in enumerate(roads):
            city.speeds(row["segment_id"], "04:00", [50] * 48 + [8 + number / 2] * 12, day=day)
            city.quarters(row["segment_id"], "16:00", [300] * 12, day)
        for clock, seconds in (("16:15", 900), ("16:30", 400), ("17:15", 500), ("18:15", 420), ("18:30", 900)):
            city.add("corridor_times", day, corridor="mill", interval_start=city.at(clock, day), travel_time_s=seconds)
    city.build()
    return city.root


@pytest.fixture
def study(city, visit, tmp_path):
    def open_study(*words, root=city, hours="16:30-18:30", **options):
        result = stc(*words, "--project", root, "--hours", hours, "--out", tmp_path / "study.html")
        assert result.code == 0, result.err
        return visit(tmp_path / "study.html", **options)

    return open_study


def chart(page, title):
    texts = page.locator(f"svg[aria-label*='{title}'] text").all_text_contents()
    return [" ".join(words.split()) for words in texts]


@pytest.mark.slow
def test_each_of_25_bottlenecks_has_a_pin_with_the_number_of_its_row(study):
    page = study("bottlenecks", "--top", 25)
    assert text(page, "#finding").startswith(f"The worst bottleneck is {NAME}, eastbound to ")
    assert text(page, "#figures dd") == "6 min 18 s"
    written = page.evaluate(WRITTEN)
    assert [words for words in written if words.isdigit()] == [str(number) for number in range(1, 26)]
    for number, name in ((1, NAME), (13, "Street 12"), (25, "Street 24")):
        page.click("#roads", position=written[str(number)])
        assert text(page, "tr[aria-current=true]").startswith(f"{number} {name} Eastbound")
    assert "1,000 m 6 min 18 s" in text(page, "tbody tr")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hours", "labels"),
    [("16:30-18:30", "16:30 17:00 18:00 18:30"), ("07:15-08:00,16:00-16:45", "07:15 08:00 16:00 16:45")],
)
def test_parts_of_hours_and_separate_days_have_true_labels(study, hours, labels):
    page = study("summary", "--by", "street", "--days", f"{MONDAY},{THURSDAY}", hours=hours)
    assert text(page, "#subtitle").startswith("6 May 2024 and 9 May 2024, ")
    assert sorted(words for words in chart(page, "by the hour") if ":" in words) == labels.split()


@pytest.mark.parametrize(
    ("days", "words"),
    [
        ([6], "2024-05-06"),
        ([6, 7, 8], "3 days from 2024-05-06 to 2024-05-08"),
        ([6, 7, 9], "2024-05-06, 2024-05-07 and 2024-05-09"),
        ([6, 7, 13, 14], "4 of the 9 days from 2024-05-06 to 2024-05-14"),
    ],
)
def test_days_with_gaps_are_not_called_a_range(days, words):
    assert spelt_days([date(2024, 5, day) for day in days]) == words


@pytest.mark.slow
@pytest.mark.parametrize("words", [("bottlenecks",), ("summary", "--by", "corridor")])
def test_charts_are_legible_on_a_phone(study, words):
    page = study(*words, size=PHONE)
    assert min(page.locator("#charts text").evaluate_all(TEXT_HEIGHTS)) >= 12
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE[0]


@pytest.mark.slow
def test_zones_are_named_on_the_map_and_in_a_chart_that_can_be_saved(study):
    page = study("summary", "--by", "zone")
    assert text(page, "#finding").startswith(f"The most congested zone is {NAME}: 13 km/h, against 50 km/h")
    written = page.evaluate(WRITTEN)
    assert written[NAME]["x"] < written["East"]["x"]
    assert chart(page, "free flow")[::2] == [f"1. {NAME}", "2. East"]
    with page.expect_download() as saved:
        page.get_by_text("Save as SVG").last.click()
    words = "".join(ElementTree.parse(saved.value.path()).getroot().itertext())
    assert "speeds by zone" in words and f"1. {NAME}" in words


@pytest.mark.slow
def test_a_corridor_has_its_curve_with_the_slowest_of_the_chosen_departures(study):
    page = study("summary", "--by", "corridor")
    assert text(page, "#finding").endswith("The slowest departure, 17:15, takes 8 min 20 s.")
    assert "Slowest: 17:15, 8 min 20 s" in chart(page, "by departure")


@pytest.mark.slow
def test_a_curve_has_no_estimates_under_min_vehicles(study, city, tmp_path):
    configure(root := copytree(city, tmp_path / "copy"), publish={"min_vehicles": 2})
    page = study("summary", "--by", "corridor", root=root)
    assert "Slowest: 16:30\u201317:00, 7 min 30 s" in chart(page, "by departure")


@pytest.mark.slow
def test_a_page_without_rows_says_so(study):
    assert text(study("bottlenecks", "--min-passes", 10_000), "#finding").startswith("Nothing has enough evidence")
