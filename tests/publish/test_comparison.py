"""The page of `stc compare` in a browser, from rows that are written by hand."""

import polars as pl
import pytest

from stc_pipeline.answers.comparison import TOO_LITTLE
from stc_pipeline.publish.comparison import write_comparison
from tests.publish.pages import CROSS_SECTION, text
from tests.sql.handmade import MONDAY, TUESDAY, City, road

pytestmark = pytest.mark.slow
HOSTILE = "</b><img src=x onerror=alert(1)> {{script}}"


def row(name, low, high, verdict="no clear change"):
    changes = {"change_low_s": low, "change_high_s": high, "change_pct": (low + high) / 2, "network_change_pct": -0.04}
    sizes = {"length_m": 1609.0, "passes_before": 20, "passes_after": 30}
    return {"name": name, "kind": "street", "verdict": verdict, "before_s": 100, "after_s": 104, **changes, **sizes}


@pytest.fixture
def page(visit, tmp_path):
    city = City(tmp_path / "city", roads=[road("ab", "a", "b", HOSTILE, None)])
    city.configure('[publish]\nunits = "miles"\n')
    city.build("segment_names")
    rows = [row(HOSTILE, 10.0, 400.0, "slower"), *(row(f"{number}th Street", -5.0, 15.0) for number in range(4, 302))]
    rows += [row("Van Ness Avenue", -0.2, 8.0), {"name": "Quiet Lane", "kind": "street", "verdict": TOO_LITTLE}]
    write_comparison(city.project, pl.DataFrame(rows), [[MONDAY], [TUESDAY]], None, tmp_path / "study.html", "Newtown")
    return visit(tmp_path / "study.html")


def test_every_street_is_found_by_a_search(page):
    assert page.locator("#groups li:visible").count() == 300
    for typed, start in (
        ("van ness ave", "Van Ness Avenue 1 min 40 s → 1 min 44 s"),
        ("6th st", "6th"),
        ("quiet", "Quiet Lane Too little"),
    ):
        page.fill("#search", typed)
        assert (text(page, "#found"), text(page, "#groups li:visible")[: len(start)]) == ("1 found", start)
    page.fill("#search", "")
    assert (page.locator("#groups li:visible").count(), text(page, "li button"), page.locator("img").count()) == (
        300,
        HOSTILE,
        0,
    )


def test_the_finding_comes_first_with_a_map_and_pictures_to_save(page):
    assert text(page, "#title") == "Newtown: travel times before and after"
    assert text(page, "#finding") == (
        "Of 300 streets with enough evidence, 1 became slower and 0 faster. Chance alone would mark about 15."
    )
    assert "#9c1127" in page.evaluate(CROSS_SECTION)
    for button in ("#save-map", "text=Save as PNG"):
        with page.expect_download() as saved:
            page.click(button)
        assert saved.value.path().read_bytes().startswith(b"\x89PNG")


def test_the_bars_have_a_scale(page):
    assert page.locator("#scale text").all_text_contents()[2:] == ["\u221220%", "\u221210%", "0%", "+10%", "+20%"]
    assert page.locator("#groups li:has(.beyond) :is(button, b)").all_inner_texts() == [HOSTILE, "+205.0%, slower"]
    van_ness = text(page, "#groups li:has-text('Van Ness')")
    assert van_ness.endswith("over 1.0 mi · 20 and 30 passes +3.9%, no clear change 0% to +8% · other roads 0.0%")
