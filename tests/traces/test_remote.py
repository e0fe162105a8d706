"""Traces in S3, against a real server on loopback."""

import socket

import boto3
import dagster as dg
import fsspec
import polars as pl
import pytest
from moto.server import ThreadedMotoServer
from s3fs import S3FileSystem

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.defs import load_definitions
from stc_pipeline.defs.build import build_definitions
from stc_pipeline.project import open_project
from stc_pipeline.traces.remote import Unreachable
from stc_pipeline.traces.sources import find_sources
from tests.fleets import high_street, straight, traffic, write_roads
from tests.projects import build, identities, query, stc

pytestmark = pytest.mark.slow
SECRET = "dummy-secret-5f1c"


@pytest.fixture
def store(monkeypatch, tmp_path):
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    variables = {
        "AWS_ENDPOINT_URL": "http://{}:{}".format(*server.get_host_and_port()),
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(tmp_path / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
        "NO_PROXY": "127.0.0.1",
    }
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": variables["AWS_ENDPOINT_URL"]})
    S3FileSystem.clear_instance_cache()
    client = boto3.client("s3", endpoint_url=variables["AWS_ENDPOINT_URL"])
    client.bucket, client.server = tmp_path.name.replace("_", "-")[:40], server
    client.create_bucket(Bucket=client.bucket)
    yield client
    server.stop()


def put_day(store, day, **options):
    records = traffic(straight(1000), 30, n=10, day=day).select("vehicle_id", "recorded_at", "lon", "lat")
    store.put_object(Bucket=store.bucket, Key=f"fleet/{day}.csv", Body=records.write_csv().encode(), **options)
    return len(records)


@pytest.fixture
def project(store, tmp_path):
    store.n_records = put_day(store, 0)
    roads = write_roads(tmp_path, high_street([0, 500, 1000]))
    result = stc("init", tmp_path, "--network", roads, "--traces", f"s3://{store.bucket}/fleet", "--interval", 3600)
    assert result.code == 0, result.err
    build(tmp_path)
    return tmp_path


def test_only_new_objects_are_fetched_and_the_sensor_sees_them(store, project, monkeypatch):
    fetched, get_file = [], S3FileSystem._get_file

    async def counting(self, path, *rest, **options):
        fetched.append(path.rpartition("/")[2])
        return await get_file(self, path, *rest, **options)

    monkeypatch.setattr(S3FileSystem, "_get_file", counting)
    S3FileSystem.clear_instance_cache()
    n_records = store.n_records + put_day(store, 1)
    sensor = build_definitions(open_project(project)).resolve_sensor_def("rebuild_stale_days")
    assert [request.partition_key for request in sensor(dg.build_sensor_context()).run_requests] == ["2024-05-07"]
    build(project)
    assert (fetched, query(project, "select count(*) as n from raw_traces")) == (["1.csv"], [{"n": n_records}])
    assert not any(SECRET.encode() in file.read_bytes() for file in project.rglob("*") if file.is_file())


@pytest.mark.parametrize(("fault", "words"), [("outage", "cannot be reached"), ("login", "refused access")])
def test_an_outage_or_a_refusal_empties_no_day(store, project, monkeypatch, fault, words):
    before = identities(project)
    if fault == "outage":
        store.server.stop()
    else:
        monkeypatch.setattr("moto.settings.INITIAL_NO_AUTH_ACTION_COUNT", 0)
    result = stc("run", "--project", project)
    assert (result.code, identities(project)) == (1, before)
    assert words in result.err
    assert SECRET not in result.err
    assert load_definitions(project).resolve_job_def("build_day").partitions_def.get_partition_keys() == ["2024-05-06"]


def test_an_archived_object_costs_only_its_own_day_until_it_is_restored(store, project):
    counts = "select count(*) as n from raw_traces group by day order by day"
    store.put_object(Bucket=store.bucket, Key="fleet/0.csv", Body=b"changed", StorageClass="GLACIER")
    expected = [{"n": store.n_records}, {"n": put_day(store, 1)}]
    result = stc("run", "--project", project)
    assert (result.code, query(project, counts)) == (1, expected)
    assert "fleet/0.csv: the object is archived" in result.err
    put_day(store, 0)
    assert (stc("run", "--project", project).code, query(project, counts)) == (0, expected)


def test_a_silent_store_is_asked_twice_and_no_more(store, tmp_path, monkeypatch):
    monkeypatch.setattr("stc_pipeline.traces.remote.SILENCE_S", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": f"http://127.0.0.1:{silent.getsockname()[1]}"})
        with pytest.raises(Unreachable, match="cannot be reached"):
            find_sources(tmp_path, TraceSettings(paths=["s3://bucket/fleet/"]))
        silent.setblocking(False)
        for _ in range(2):
            silent.accept()[0].close()
        with pytest.raises(BlockingIOError):
            silent.accept()


def test_hidden_folders_are_passed_over_unless_they_are_named(store, tmp_path):
    for key in ("a.csv", "may/b.csv", "_temporary/0/c.csv", "_delta_log/0.json", "may/.staging/d.csv"):
        store.put_object(Bucket=store.bucket, Key=f"_raw/fleet/{key}", Body=b"")

    def names(path):
        sources = find_sources(tmp_path, TraceSettings(paths=[f"s3://{store.bucket}/_raw/{path}"])).sources
        return [source.name.removeprefix(f"s3://{store.bucket}/_raw/fleet/") for source in sources]

    for path in ("fleet", "fleet/", "fleet/*", "fleet/**", "fleet/**/*.csv", "fl*/", ""):
        assert names(path) == ["a.csv", "may/b.csv"], path
    assert (names("fleet/*/*.csv"), names("fleet/_temporary/")) == (["may/b.csv"], ["_temporary/0/c.csv"])


def test_a_listing_goes_past_its_first_page(store, tmp_path):
    for number in range(1005):
        store.put_object(Bucket=store.bucket, Key=f"polls/{number // 500}/{number}.pb", Body=b"")
    for path, count in (("polls/", 1005), ("polls/*/1*.pb", 116), ("polls/2/1004.pb", 1), ("none", 0)):
        assert len(find_sources(tmp_path, TraceSettings(paths=[f"s3://{store.bucket}/{path}"])).sources) == count


def test_a_password_in_a_url_is_refused_without_being_shown(tmp_path):
    roads = write_roads(tmp_path, high_street([0, 500]))
    result = stc("init", tmp_path, "--network", roads, "--traces", f"s3://key:{SECRET}@bucket/fleet")
    assert (result.code, "environment" in result.err, SECRET in result.err + result.out) == (1, True, False)


def test_tables_are_published_to_a_bucket_beside_other_objects(store, built_town):
    def publish(*options, bucket=store.bucket):
        return stc("publish", f"s3://{bucket}/city/", "--project", built_town, "--tables", *options)

    def keys():
        return {found["Key"] for found in store.list_objects_v2(Bucket=store.bucket)["Contents"]}

    store.put_object(Bucket=store.bucket, Key="city/jams/notes.txt", Body=b"mine")
    assert publish("jams,hourly_speeds").code == 0
    body = store.get_object(Bucket=store.bucket, Key=min(key for key in keys() if "day=" in key))["Body"].read()
    assert len(pl.read_parquet(body))
    assert "written: 0" in publish("jams,hourly_speeds").out
    assert publish("calendar").code == 0
    ours = {"city/calendar/data.parquet", "city/sources.yml", "city/stc-publish.json"}
    assert keys() == {*ours, "city/jams/notes.txt"}
    assert "no such bucket" in publish("calendar", bucket="missing").err
