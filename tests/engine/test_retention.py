"""Old trace files can go, and so can old records, while the speeds stay."""

import json
from shutil import rmtree

import pytest

from tests.projects import (
    DAYS,
    MONDAY,
    TUESDAY,
    WEDNESDAY,
    build,
    configure,
    drop_last_rows,
    identities,
    query,
    run,
    stale,
    status,
    stc,
    trace_file,
)

MODELS = {
    "drivers": "select distinct vehicle_id as driver from {{ ref('traversals') }}",
    "busy_roads": "select segment_id, count(*) as passes from {{ ref('traversals') }} group by all",
}


def records(root, day):
    return query(root, f"select count(*) as n from raw_traces where day = '{day}'")[0]["n"]


def of_day(root, day):
    return {name: identity for name, identity in identities(root).items() if name.endswith(str(day))}


@pytest.mark.parametrize(("after_days", "is_kept"), [(7, True), (100_000, False), (None, False)])
def test_an_old_day_keeps_its_tables_when_its_file_goes(town, after_days, is_kept):
    configure(town, traces={"retain_after_days": after_days} if after_days else {})
    trace_file(town, MONDAY).unlink()
    assert (stale(town) == set()) == is_kept
    assert (status(town)[MONDAY]["state"] == "retained") == is_kept


@pytest.mark.slow
def test_every_file_may_go_and_new_settings_still_apply(town):
    configure(town, traces={"retain_after_days": 7}, interval_s=1800)
    before = records(town, TUESDAY)
    rmtree(town / "inputs" / "traces")
    build(town)
    run(town)  # does not insist on a trace file
    assert records(town, TUESDAY) == before
    assert query(town, "select count(distinct interval_start) as n from completed_speeds") == [{"n": 3 * 48}]


def test_a_day_that_loses_one_of_its_files_is_kept_and_a_corrected_one_is_rebuilt(town):
    configure(town, traces={"retain_after_days": 7})
    header, *lines = trace_file(town, WEDNESDAY).read_text().splitlines(keepends=True)
    trace_file(town, WEDNESDAY).write_text(header + "".join(lines[:-800]))
    trace_file(town, "evening").write_text(header + "".join(lines[-800:]))
    build(town, models=False)
    trace_file(town, "evening").unlink()
    assert stale(town) == set()
    drop_last_rows(town, TUESDAY)
    assert ("raw_traces", TUESDAY) in stale(town)


def test_another_time_zone_loses_no_record_of_a_retained_day(town):
    before = records(town, MONDAY)
    configure(town, traces={"retain_after_days": 7}, timezone="Australia/Perth")
    trace_file(town, MONDAY).unlink()
    build(town, [MONDAY], up_to="raw_traces")
    assert records(town, MONDAY) >= before


def test_new_projects_retain_old_days(built_town, tmp_path):
    inputs = built_town / "inputs"
    stc("init", tmp_path, "--network", inputs / "network.geojson", "--traces", inputs / "traces")
    assert "\nretain_after_days = 7\n" in (tmp_path / "stc.toml").read_text()


@pytest.mark.slow
def test_forgetting_leaves_no_id_and_no_setting_then_destroys_the_speeds(town):
    trace_file(town, MONDAY).write_text(trace_file(town, MONDAY).read_text().replace("\ncab", "\nsecret"))
    (town / "dbt_like_sql").mkdir()
    for name, sql in MODELS.items():
        (town / "dbt_like_sql" / f"{name}.sql").write_text(sql)
        (town / "dbt_like_sql" / f"{name}.yml").write_text("daily: true")
    build(town)

    def tables_with_the_id():
        names = [row["name"] for row in query(town, "show tables")]
        return {n for n in names if query(town, f"select 1 from {n} as t where t::varchar like '%secret%' limit 1")}

    def is_cached():
        return any(b"secret" in file.read_bytes() for file in (town / "data" / ".cache" / "traces").iterdir())

    assert tables_with_the_id() >= {"raw_traces", "traversals", "drivers"}
    assert is_cached()
    (town / "data/.cache/traces/of-release-0.3.rows").write_text("secret")
    result = stc("forget", "--project", town, "--before", TUESDAY)
    assert (result.code, f"{MONDAY}.csv" in result.err) == (0, True)
    assert [day for _, day in stale(town) if day] == []
    assert status(town)[MONDAY]["state"] == "forgotten"
    assert (tables_with_the_id(), is_cached()) == (set(), False)

    kept = of_day(town, MONDAY)
    assert {f"{name}/day={MONDAY}" for name in ("completed_speeds", "hourly_speeds", "busy_roads")} <= kept.keys()
    network = json.loads((town / "inputs" / "network.geojson").read_text())
    network["features"].pop(0)
    (town / "inputs" / "network.geojson").write_text(json.dumps(network))
    (town / "dbt_like_sql" / "busy_roads.sql").write_text(MODELS["busy_roads"].replace("passes", "n_passes"))
    configure(town, interval_s=1800, method="stc", matching={"gps_noise_m": 12})
    build(town, DAYS)
    assert of_day(town, MONDAY).items() >= kept.items()
    assert [status(town)[day]["state"] for day in DAYS] == ["forgotten", "built", "built"]


@pytest.mark.parametrize(("before", "words"), [(TUESDAY, "Run `stc run` first"), ("2999-01-01", "in the future")])
def test_days_that_would_never_get_speeds_are_not_forgotten(unbuilt_town, before, words):
    result = stc("forget", "--project", unbuilt_town, "--before", before)
    assert (result.code, words in result.err) == (1, True)
    assert status(unbuilt_town)[MONDAY]["state"] == "missing"
