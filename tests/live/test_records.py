"""What a tick or a run reads does not grow with the replies and files ever kept."""

import json
from datetime import UTC, date, datetime

import pytest

from stc_pipeline.config.live import Feed
from stc_pipeline.live.records import recent_records
from stc_pipeline.live.replies import keep_reply, pack_old_replies
from stc_pipeline.project import open_project
from stc_pipeline.tables.registry import open_pipeline
from stc_pipeline.traces.cache.manifest import load_manifest

FEED, DAY_S = Feed(url="http://127.0.0.1/cabs", name="cabs"), 86_400
NOW_S = int(datetime(2024, 5, 16, 10, tzinfo=UTC).timestamp())


@pytest.fixture
def project(tmp_path):
    (root := tmp_path / "a [b]'s" / "traces").mkdir(parents=True)
    (root.parent / "stc.toml").write_text('timezone = "UTC"\nnetwork.path = "roads.csv"\ntraces.paths = ["traces"]\n')
    return open_project(root.parent)


def records(second):
    """A cab that drives north at 10 m/s, and a tracker whose clock is in the next century."""
    cab = {"vehicle_id": "cab", "time": second, "lon": 13.4, "lat": 52.5 + second % 3600 / 11_120, "speed": 10}
    return json.dumps([cab, cab | {"vehicle_id": "wrong", "time": 4_102_444_000}]).encode()


def poll(project, start_s, n):
    for second in range(start_s, start_s + 30 * n, 30):
        keep_reply(project, FEED, records(second), second)
    pack_old_replies(project, FEED, start_s + 3600)


def test_an_hour_of_replies_is_one_entry_and_still_tells_its_unit(project):
    poll(project, NOW_S, 30)
    staged, cache = open_pipeline(project).staged, project.store.trace_cache
    ((rows, _),) = staged.read_in_full(date(2024, 5, 16), 1000)
    assert rows.select("trace_file", "speed_kmh").rows() == [("polls/cabs/2024-05-16/10.zip", 36)] * 30
    assert staged.undated_rejects()["row_number"].to_list() == list(range(2, 61, 2))
    assert [len(entry.parts) for entry in load_manifest(cache).entries.values()] == [1]
    assert len(list(cache.glob("*.parquet"))) == 1


def test_a_tick_reads_no_old_reply_or_file_although_they_have_rows_in_the_future(project):
    (project.root / "traces/old.json").write_bytes(records(NOW_S - 9 * DAY_S))
    assert open_pipeline(project).staged.days
    poll(project, NOW_S - 5 * DAY_S, 2)
    poll(project, NOW_S - 3600, 2)
    recent = recent_records(project, (NOW_S - 4500) * 10**6, NOW_S * 10**6)
    assert (len(recent.rows), recent.newest_us) == (2, (NOW_S - 3570) * 10**6)
    assert list(load_manifest(project.store.live_trace_cache).entries) == ["polls/cabs/2024-05-16/09.zip"]
