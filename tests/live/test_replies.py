"""What is made of the replies that have been kept."""

import json
from datetime import UTC, date, datetime
from zoneinfo import ZoneInfo

import polars as pl
import pytest

from stc_pipeline.live.replies import keep_reply, pack_old_replies
from stc_pipeline.project import open_project
from stc_pipeline.tables.registry import open_pipeline
from stc_pipeline.traces import sources
from stc_pipeline.traces.cache import refresh
from tests.projects import stc

NOON, HOUR_S, DAY_S = 1_715_767_200, 3600, 86_400  # 15 May 2024 in Rome


@pytest.fixture
def project(tmp_path):
    feeds = '[live]\nfeeds = [{ url = "https://example.org/v", name = "cabs" }]\n'
    (tmp_path / "stc.toml").write_text(f'timezone = "Europe/Rome"\n[network]\npath = "map.geojson"\n{feeds}')
    return open_project(tmp_path)


def keep(project, at, *fixes, is_readable=True):
    rows = [{"id": name, "time": time, "lon": 7.6 + at % 1000 * 1e-5, "lat": 45.0} for name, time in fixes]
    return keep_reply(project, project.settings.all_feeds[0], json.dumps(rows).encode(), at, is_readable)


def pack(project, at=NOON + DAY_S):
    pack_old_replies(project, project.settings.all_feeds[0], at)


def read(project):
    staged = open_pipeline(project).staged
    assert not staged.failures
    good, bad = zip(*(chunk for day in staged.days for chunk in staged.read_day(day)), strict=True)
    return staged, pl.concat(good), pl.concat(bad)


@pytest.mark.parametrize("others", [[("moving", NOON - 5)], []])
def test_a_parked_vehicles_old_fix_makes_no_day(project, others):
    keep(project, NOON, ("parked", NOON - 2 * DAY_S), *others)
    staged, good, bad = read(project)
    assert (staged.days, len(good), bad["reason"].to_list()) == ([date(2024, 5, 15)], len(others), ["stale_position"])


def test_a_backlog_and_a_feed_that_is_all_late_are_kept(project):
    keep(project, NOON, ("moving", NOON), ("late", NOON - 2 * DAY_S), ("late", NOON - 2 * DAY_S + 30))
    keep(project, NOON + 30, ("slow", NOON - 13 * HOUR_S))
    staged, good, _ = read(project)
    assert (len(staged.days), len(good)) == (3, 4)


def test_the_replys_time_settles_the_hour_that_comes_twice(project):
    change = int(datetime(2024, 10, 27, 1, tzinfo=UTC).timestamp())
    times = range(change - 3000, change + 3000, 1000)
    for at in times:
        keep(project, at + 20, ("cab", f"{datetime.fromtimestamp(at, ZoneInfo('Europe/Rome')):%F %T}"))
    pack(project, change)
    assert read(project)[1]["recorded_at"].dt.epoch("s").to_list() == list(times)


@pytest.mark.parametrize("is_packed", [False, True])
@pytest.mark.parametrize("odd", [b'{"error": "busy"}', b"<html>Busy</html>", b'[{"id": "a", "time": "soon", "lon": 1'])
def test_one_odd_reply_does_not_spoil_its_hour(project, odd, is_packed):
    keep_reply(project, project.settings.all_feeds[0], odd, NOON)
    for at in (NOON + 30, NOON + 60):
        keep(project, at, ("cab", at))
    if is_packed:
        pack(project)
    assert len(read(project)[1]) == 2


@pytest.mark.parametrize(("module", "name"), [(sources, "source_name"), (refresh, "_content")])
def test_an_hour_that_is_packed_during_a_look_is_not_missed(project, monkeypatch, module, name):
    for at in (NOON, NOON + 30, NOON + 60):
        keep(project, at, ("cab", at))
    original = getattr(module, name)

    def packing_first(*arguments):
        if ".json" in str(arguments):
            pack(project)
        return original(*arguments)

    monkeypatch.setattr(module, name, packing_first)
    assert len(read(project)[1]) == 3


def test_forgetting_removes_the_earlier_replies_that_were_put_aside(project):
    midnight = NOON + 12 * HOUR_S
    for at in (NOON, midnight - 60, midnight + 60):
        keep(project, at, ("cab", "no time"), is_readable=False)
    pack(project, midnight + 60)
    result = stc("forget", "--project", project.root, "--before", "2024-05-16")
    assert (result.code, "_unreadable" in result.out) == (0, True)
    assert [file.name for file in project.root.glob("polls/*/_unreadable/*/*")] == ["220100000.json"]
