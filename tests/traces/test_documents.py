"""Records wherever a JSON document has them, and values that need an expression."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.errors import StcError

FIXES = [{"time": f"2024-05-06T07:00:{s:02}Z", "lat": 52.5 + s / 10_000, "lon": 13.4} for s in (0, 20)]
TIMES = ["2024-05-06T07:00:00", "2024-05-06T07:00:20"]
BOTH = [(vehicle, time, 13.4, fix["lat"]) for vehicle in "ab" for time, fix in zip(TIMES, FIXES, strict=True)]


def siri(fix, wrap):
    journeys = [{"VehicleRef": wrap(v), "VehicleLocation": {"Longitude": 13.4, "Latitude": fix["lat"]}} for v in "ab"]
    activity = [{"RecordedAtTime": fix["time"], "MonitoredVehicleJourney": journey} for journey in journeys]
    return {"Siri": {"ServiceDelivery": {"Timestamp": TIMES[1], "Delivery": [{"VehicleActivity": activity}]}}}


DOCUMENTS = {
    "history": [{"data": [{"id": v, "name": "Van", "gps": FIXES} for v in "ab"], "pagination": {"next": None}}],
    "list of histories": [[{"vehicle_id": v, "trips": [{"points": FIXES}]} for v in "ab"]],
    "by id": [{"a": FIXES, "b": FIXES}],
    "snapshots by id": [{"vehicles": {"a": fix, "b": fix}} for fix in FIXES],
    "time of the poll": [
        {"time": f["time"], "buses": [{"id": v, "lat": f["lat"], "lon": 13.4} for v in "ab"]} for f in FIXES
    ],
    "beside other lists": [{"stops": [{"lat": 1, "lon": 2}] * 9, "cars": [{"id": v} | f for v in "ab" for f in FIXES]}],
    "siri": [siri(fix, str) for fix in FIXES],
    "siri with wrapped references": [siri(fix, lambda v: {"value": v}) for fix in FIXES],
}


@pytest.mark.parametrize("layout", ["files", "indented", "lines"])
@pytest.mark.parametrize("name", DOCUMENTS)
def test_the_records_are_found_with_their_parents_fields(read, name, layout):
    texts = [json.dumps(document, indent=2 if layout == "indented" else None) for document in DOCUMENTS[name]]
    found = read({"a.jsonl": "\n".join(texts)} if layout == "lines" else {f"{n}.json": t for n, t in enumerate(texts)})
    assert ([row[:4] for row in found.rows], found.errors) == (BOTH, "")


def test_a_poll_without_vehicles_is_empty(read):
    found = read({"a.json": json.dumps({"response": {"time": TIMES[0], "vehicle": []}})})
    assert (found.rows, found.errors) == ([], "")


def test_a_speed_is_in_the_unit_that_its_name_spells_out(read):
    found = read({"a.json": json.dumps({"data": [{"id": 1, "gps": [f | {"speedMilesPerHour": 25} for f in FIXES]}]})})
    assert found.rows[0][4] == pytest.approx(40.2336)


KEYS = st.sampled_from(["id", "time", "lat", "lon", "data", "gps", "parent.id", "*", "type", "coordinates", ""])
VALUES = st.sampled_from([None, True, 1715000000, 13.4, "Point", "x"])
JSON = st.recursive(VALUES, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=4))


@pytest.mark.slow
@settings(max_examples=150)
@given(
    documents=st.lists(st.dictionaries(KEYS, JSON, max_size=4), min_size=1, max_size=3),
    indent=st.sampled_from([None, 1]),
)
def test_any_document_is_read_or_refused_for_a_reason(read, documents, indent):
    assert "damaged" not in read({"a.json": "\n".join(json.dumps(one, indent=indent) for one in documents)}).errors


def test_a_document_that_is_nested_without_end_is_refused(read):
    assert "a.json" in read({"a.json": '{"a": [\n' * 5000 + "]}" * 5000}).errors


@pytest.mark.parametrize("cell", ["52.5, 13.4 (11)", "52,5; 13,4", "52.5°, 13.4°", "[52.5, 13.4, 240]"])
def test_both_coordinates_may_share_a_cell(read, cell):
    found = read(f"time\tLocation\tCoordinates\n{TIMES[0]}\tHigh Street\t{cell}\n", near=[13.4, 52.5])
    assert found.rows[0][2:4] == (13.4, 52.5)


@pytest.mark.parametrize("day", ["2024-05-06", "20240506"])
def test_a_clock_runs_on_past_midnight(read, day):
    found = read(f"id,service_date,time,lon,lat\na,{day},23:59:50,13.4,52.5\na,{day},24:00:10,13.4,52.501\n")
    assert [row[1] for row in found.rows] == ["2024-05-06T23:59:50", "2024-05-07T00:00:10"]


@pytest.mark.parametrize("polled", ["1714978830", "2024-05-06T09:00:30+02:00"])
def test_expressions_compute_any_value(read, polled):
    expressions = {"time": "polled - age_s", "lat": "n_e7 / 1e7", "lon": "e::double", "vehicle": "depot || '-' || no"}
    found = read(f"depot;no;polled;age_s;n_e7;e\nN;007;{polled};10,0;525000000;13,4\n", expressions=expressions)
    assert [row[:4] for row in found.rows] == [("N-007", TIMES[1], 13.4, 52.5)]


def test_a_refusal_suggests_an_expression(read):
    for header in ("id,time,lon_e7,lat_e7", "id,time,lon,lat"):
        rows = [f"a,{1715000000 + n},{134000000 + n},{525000000 + n}" for n in range(5)]
        assert "traces.expressions" in read("\n".join([header, *rows, ""])).errors


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"expressions": {"height": "z"}}, "no value of a record"),
        ({"expressions": {"lat": "(select 1)"}}, "not allowed"),
        ({"expressions": {"time": "t + random()"}}, "same answer"),
        ({"expressions": {"lat": "y"}, "lat_column": "y"}, "Remove one"),
    ],
)
def test_a_wrong_expression_is_refused(values, words):
    with pytest.raises(StcError, match=words):
        TraceSettings(**values)


def test_a_condition_reads_decimal_commas(read):
    rows = [f"a;{1715000000 + 9 * n};13,4;52,50{n};{dop}" for n, dop in enumerate(["1", "1,2", "2,5"])]
    assert read("\n".join(["id;time;lon;lat;dop", *rows, ""]), where="dop < 2").reasons == {3: "filtered"}
