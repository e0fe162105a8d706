"""GTFS-realtime, in each form that pollers save it in."""

import gzip
import io
import json
import tarfile

import numpy as np
import pytest
from google.protobuf import json_format
from google.transit.gtfs_realtime_pb2 import FeedMessage

START = 1_715_000_000


def poll(number, vehicles=("1", "2"), lon=13.5):
    """Northwards at 10 m/s, every 30 s."""
    message = FeedMessage(header={"gtfs_realtime_version": "2.0", "timestamp": START + 30 * number + 5})
    for at, name in enumerate(vehicles):
        position = {"latitude": 52.5 + 300 * number / 111_195, "longitude": lon + at / 8, "speed": 10}
        vehicle = {"vehicle": {"id": name}, "position": position, "timestamp": START + 30 * number}
        message.entity.add(id=str(at), vehicle=vehicle | {"trip": {"trip_id": f"t{at}", "route_id": f"r{at}"}})
    return message


def as_json(message, **options):
    return json_format.MessageToJson(message, **options)


def as_tar(files):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        for name, data in files.items():
            item = tarfile.TarInfo(name)
            item.size = len(data)
            archive.addfile(item, io.BytesIO(data))
    return buffer.getvalue()


POLLS = [poll(number) for number in range(4)]
PLAIN = {f"{at}.pb": message.SerializeToString() for at, message in enumerate(POLLS)}
FORMS = {
    "packed": {f"{name}.gz": gzip.compress(data) for name, data in PLAIN.items()},
    "no suffix": {f"VehiclePositions-{name[0]}": data for name, data in PLAIN.items()},
    "tar": {"day.tar.gz": as_tar(PLAIN)},
    "camel case": {f"{at}.json": as_json(message) for at, message in enumerate(POLLS)},
    "snake case": {f"{at}.json": as_json(m, preserving_proto_field_name=True) for at, m in enumerate(POLLS)},
    "a poll a line": {"day.jsonl": "\n".join(as_json(message, indent=None) for message in POLLS)},
    "carriage returns": {f"{at}.json": as_json(message).replace("\n", "\r") for at, message in enumerate(POLLS)},
    "a list": {"day.json": json.dumps([json.loads(as_json(message)) for message in POLLS], indent=1)},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_records(read, form):
    found = read(FORMS[form])
    assert (found.rows, found.errors) == (read(PLAIN).rows, "")
    assert len(found.rows) == 8
    assert found.rows[0] == ("1", "2024-05-06T12:53:20", 13.5, 52.5, 36, None)


def test_missing_fields_fall_back_and_old_fixes_make_no_day(read):
    message = poll(0, "abcd")
    message.entity[0].vehicle.ClearField("timestamp")
    message.entity[1].vehicle.ClearField("vehicle")
    message.entity[2].vehicle.ClearField("position")
    message.entity[3].vehicle.timestamp -= 40 * 86_400
    message.entity.add(id="alert", alert={})
    found = read({"a.pb": message.SerializeToString()})
    assert [row[:2] for row in found.rows] == [("a", "2024-05-06T12:53:25"), ("t1", "2024-05-06T12:53:20")]
    assert (found.reasons, found.days) == ({3: "missing_position", 4: "stale_position"}, ["2024-05-06"])


@pytest.mark.parametrize(
    "bad",
    [
        {"9.pb": PLAIN["0.pb"][:40]},
        {"9.pb": "<html>502</html>"},
        {"9.pb.gz": gzip.compress(PLAIN["0.pb"])[:30]},
        {"9.json": as_json(POLLS[0])[:200]},
    ],
)
def test_a_damaged_poll_costs_one_row(read, bad):
    found = read(PLAIN | bad)
    assert (len(found.rows), found.errors, [row[2] for row in found.rejected]) == (8, "", ["malformed_row"])
    assert "a poll is damaged" in found.warnings


def test_two_agencies_feeds_with_the_same_ids_stay_apart_but_two_copies_of_one_do_not(read):
    north, south = ({f"{n}.pb": poll(n, lon=lon).SerializeToString() for n in range(4)} for lon in (13.5, 14))
    files = {f"north/{name}": data for name, data in north.items()}
    assert read(files | {f"south/{name}": data for name, data in south.items()}).frame["vehicle_id"].n_unique() == 4
    assert read(files | {f"copy/{name}": data for name, data in north.items()}).rows == read(north).rows


def test_a_condition_reads_a_polls_fields(read):
    assert read(PLAIN, where="route_id = 'r1'").frame["vehicle_id"].to_list() == ["2"] * 4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["0.pb", "0.json"])
def test_no_mutation_of_a_poll_crashes_or_loses_the_others(read, name):
    rng, whole = np.random.default_rng(0), PLAIN["0.pb"] if name == "0.pb" else as_json(POLLS[0]).encode()
    files = {}
    for number in range(150):
        data = np.frombuffer(whole, np.uint8).copy()
        data[rng.integers(30, len(data), 2)] = rng.integers(0, 256, 2)
        files[f"{number}_{name}"] = data.tobytes()
    found = read(files | {"good.pb": poll(3, ["good"]).SerializeToString()})
    assert found.errors == ""
    assert "good" in found.frame["vehicle_id"]


@pytest.mark.parametrize(
    ("city", "n_rows"),
    [("louisville", 156), ("minneapolis", 11), ("netherlands", 3549), ("redding", 22), ("sofia", 333), ("tampa", 0)],
)
def test_real_polls(read, shared_data, city, n_rows):
    found = read({file.name: file.read_bytes() for file in (shared_data / "transit/polls" / city).iterdir()})
    assert (len(found.rows) + len(found.rejected), found.errors) == (n_rows, "")
    assert len(found.days) == bool(n_rows)
