import polars as pl
import pytest
import shapely

from stc_pipeline.network.naming import name_segments
from stc_pipeline.network.spelling import one_spelling
from tests.scenes import avenue, lonlat, streets

LINES = {
    "motorway_1": ([(0, 0), (1000, 0)], "A 9", "motorway"),
    "motorway_2": ([(1000, 0), (2000, 0)], "A 9 North", "motorway"),
    "ramp_1": ([(1000, 0), (1100, -100)], None, "motorway_link"),
    "ramp_2": ([(1100, -100), (1100, -200)], None, "motorway_link"),
    "oak": ([(1100, -200), (900, -200)], "Oak Street", "residential"),
    "lane": ([(900, -200), (900, -900)], None, "service"),
}


def test_ramps_and_motorways_have_names_and_ends():
    lines, names, classes = zip(*LINES.values(), strict=True)
    shapes = [shapely.LineString(lonlat(line)).wkb for line in lines]
    segments = pl.DataFrame({"segment_id": list(LINES), "name": names, "road_class": classes, "geometry": shapes})
    rows = name_segments(segments, streets(dict(zip(LINES, lines, strict=True))))
    found = {row[0]: row[1:] for row in rows.rows()}
    assert found["motorway_1"] == ("A 9", "Eastbound", "the road's end", "Oak Street")
    assert found["ramp_1"] == ("Ramp to Oak Street", "Southeastbound", "A 9", "Oak Street")
    assert found["lane"] == ("Unnamed service road", "Southbound", "Oak Street", "the road's end")


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        (["Hauptstraße", "Hauptstraße", "HAUPTSTR."], ["Hauptstraße"] * 3),
        (["US 101 - Bay Freeway"] * 2 + ["Bay Fwy", "US 101"], ["US 101 - Bay Freeway"] * 4),
        (["US 101 - Bay Road"] * 2 + ["US 101;CA 1 - Bay Road", "Bay Road (CA 1)"], ["US 101;CA 1 - Bay Road"] * 4),
        (["Oak Street", "Oak Avenue", "South Oak Street", "1st Street", "1 St Street"], None),
        (["A 9 - North Ring", "A 9 - South Ring", "Elm - East", "Elm"], None),
    ],
)
def test_a_street_has_one_spelling(names, labels):
    found = one_spelling(pl.Series([*names, None]), streets(avenue(len(names) + 1, 100)))
    assert found.to_list() == [*(labels or names), None]
