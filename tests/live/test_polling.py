import gzip
import io
import json
import time
import zipfile
from email.utils import formatdate
from functools import partial
from threading import Event
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

import dagster as dg
import pytest

from stc_pipeline.core.errors import StcError
from stc_pipeline.defs import load_definitions
from stc_pipeline.live import loop, polling, replies, tick
from stc_pipeline.project import open_project
from stc_pipeline.tables.registry import open_pipeline
from tests.live.feeds import feed_server, positions
from tests.projects import configure, stc
from tests.servers import PATIENCE_S

KEY, NOON = "s3cr3t/k3y", 1_715_000_000


def bus(second):
    return positions([("7", NOON + second, 13.4 + second * 1e-4, 52.5)])


@pytest.fixture
def project_for(tmp_path, monkeypatch):
    monkeypatch.setenv("FEED_KEY", KEY)

    def make(url, timeout_s=120, **feed):
        (tmp_path / "stc.toml").write_text('[network]\npath = "map.geojson"\n[traces]\n')
        limits = {"every_s": 1e-6, "timeout_s": timeout_s, "max_reply_mb": 0.1}
        configure(tmp_path, live={"feeds": [{"url": url, **feed}], **limits})
        return open_project(tmp_path)

    return make


def poll(project):
    return polling.poll(project, project.settings.live.feeds[0])


def n_records(project):
    staged = open_pipeline(project).staged
    assert not staged.failures
    return sum(len(good) for day in staged.days for good, _ in staged.read_day(day))


def everything_in(root):
    return b"".join(str(file).encode() + file.read_bytes() for file in root.rglob("*") if file.is_file())


def test_each_new_reply_is_kept_once_and_the_next_request_is_conditional(project_for):
    zipped = {"ETag": '"2"', "Content-Encoding": "gzip"}
    answers = [(200, {"ETag": '"1"'}, bus(0)), (304, {}, b""), (200, {}, bus(0)), (200, zipped, gzip.compress(bus(30)))]
    with feed_server(lambda request: answers.pop(0)) as (url, requests):
        project = project_for(url)
        assert [poll(project) for _ in range(4)] == [None] * 4
    assert [request.headers["If-None-Match"] for request in requests] == [None, '"1"', '"1"', None]
    assert n_records(project) == open_pipeline(project).staged.rows_read(open_pipeline(project).staged.days[0]) == 2


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        ((500, {}, KEY.encode()), "status 500"),
        ((401, {}, b""), "Check its key"),
        ((200, {}, f"<html>no such key: {KEY}</html>".encode()), "holds no records"),
        ((200, {}, bus(0)[:-9]), "holds no records"),
        ((200, {"Content-Length": "999"}, bus(0)), "cut short"),
        ((200, {}, [b"\n", 0.4] * 300), "did not answer"),
        ((200, {}, b"x" * 200_000), "larger than"),
        ((200, {"Content-Encoding": "gzip"}, gzip.compress(b"x" * 10**7)), "larger than"),
    ],
)
def test_a_bad_reply_is_named_costs_one_poll_and_shows_no_key(project_for, answer, words):
    answers = [answer, (200, {}, bus(30))]
    with feed_server(lambda request: answers.pop(0)) as (url, requests):
        keyed = partial(project_for, url + "/vehicles?key=${FEED_KEY}", headers_from_env={"x-api-key": "FEED_KEY"})
        # Only the reply that trickles gets a short limit, so that a busy machine fails no other.
        fault = poll(keyed(timeout_s=1) if words == "did not answer" else keyed())
        assert poll(project := keyed()) is None
    assert words in fault
    assert (requests[0].path, requests[0].headers["x-api-key"]) == ("/vehicles?key=s3cr3t%2Fk3y", KEY)
    assert n_records(project) == 1
    assert b"s3cr3t" not in fault.encode() + everything_in(project.root)


@pytest.mark.parametrize("is_date", [False, True])
def test_retry_after_is_honoured(project_for, monkeypatch, is_date):
    now = time.time()
    with feed_server(lambda _: (429, {"Retry-After": formatdate(now + 900) if is_date else "900"}, b"")) as (
        url,
        requests,
    ):
        project, counts = project_for(url), []
        for later_s in (0, 800, 1000):
            monkeypatch.setattr(time, "time", lambda later_s=later_s: now + later_s)
            poll(project)
            counts.append(len(requests))
    assert counts == [1, 1, 2]


def test_a_failing_feed_is_asked_ever_more_seldom(project_for, monkeypatch):
    now, asked = time.time(), []
    with feed_server(lambda _: (503, {}, b"")) as (url, _):
        project = project_for(url, every_s=10)
        for second in range(0, 160, 10):
            monkeypatch.setattr(time, "time", lambda second=second: now + second)
            asked += [second] * bool(poll(project))
    assert asked == [0, 10, 30, 70, 150]


def test_a_key_follows_a_redirect_on_its_own_server_alone(project_for):
    with feed_server(lambda _: (200, {}, bus(0))) as (other, others):
        ways = {"/away": (302, {"Location": other}, b""), "/moved": (302, {"Location": "/here"}, b"")}
        with feed_server(lambda request: ways.get(request.path, (200, {}, bus(0)))) as (url, _):
            keyed = {"headers_from_env": {"x-api-key": "FEED_KEY"}}
            assert poll(project_for(url + "/moved", **keyed)) is None
            assert "another server" in poll(project_for(url + "/away", **keyed))
            assert not others
            assert poll(project_for(url + "/away", name="open")) is None


@pytest.mark.parametrize("url", ["http://127.0.0.1/x?api_key=hunter22", "http://me:hunter22@127.0.0.1/x"])
def test_a_key_written_in_the_settings_is_refused_without_being_repeated(project_for, url):
    with pytest.raises(StcError, match="environment") as caught:
        project_for(url)
    assert "hunter22" not in str(caught.value)


def test_a_missing_key_stops_the_command(project_for):
    result = stc("live", "--project", project_for("http://127.0.0.1/x?key=${OTHER_KEY}").root)
    assert (result.code, "Set OTHER_KEY" in result.err) == (1, True)


def test_past_hours_are_packed_and_a_kill_while_packing_loses_nothing(project_for, monkeypatch):
    project = project_for("http://127.0.0.1/x")
    (feed,) = project.settings.live.feeds
    files = [replies.keep_reply(project, feed, bus(second), NOON + second) for second in range(0, 7200, 300)]
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(type(files[1]), "unlink", lambda file, **_: _kill_at(file, files[1]))
        replies.pack_old_replies(project, feed, NOON + 7200)
    assert n_records(project) == 24
    replies.pack_old_replies(project, feed, NOON + 7200)
    packs = sorted(files[0].parent.glob("*.zip"))
    assert [len(zipfile.ZipFile(pack).namelist()) for pack in packs] == [2, 12]
    assert sum(file.exists() for file in files) == 10
    assert n_records(project) == 24
    staged = open_pipeline(project).staged
    assert next(staged.read_day(staged.days[0]))[0]["vehicle_id"].unique().to_list() == ["7"]


def vehicles(*numbers, **more):
    rows = [{"id": f"v{n}", "time": int(time.time()), "lon": 13.310000 + n, "lat": 52.5} for n in numbers]
    return json.dumps({"data": rows, **more}).encode()


def page_of(request):
    return int(dict(parse_qsl(urlsplit(request.path).query)).get("page", 0))


@pytest.mark.parametrize(
    ("answer", "settings"),
    [
        (lambda n: ({"Link": f'<?page={n + 1}>; rel="next"', "ETag": "1"} if n < 2 else {}, {}), {}),
        (
            lambda n: ({}, {"meta": {"end": n + 1, "hasNextPage": n < 2}}),
            {"cursor_field": "meta.end", "cursor_parameter": "page"},
        ),
        (lambda n: ({}, {"next": f"/v?page={n + 1}" if n < 2 else None}), {"cursor_field": "next"}),
    ],
)
def test_every_page_is_followed_with_its_key(project_for, answer, settings):
    def paged(request):
        headers, more = answer(page_of(request))
        return 200, headers, vehicles(page_of(request), **more)

    with feed_server(paged) as (url, requests):
        project = project_for(url + "/v?key=${FEED_KEY}", **settings)
        assert poll(project) is None
        assert n_records(project) == 3
        poll(project)
    assert [page_of(request) for request in requests] == [0, 1, 2] * 2
    assert all("key=s3cr3t" in request.path and not request.headers["If-None-Match"] for request in requests)


def test_the_pages_before_one_that_fails_are_kept(project_for):
    answers = [(200, {"Link": '<?page=1>; rel="next"'}, vehicles(0)), (500, {}, b"")]
    with feed_server(lambda request: answers[page_of(request)]) as (url, _):
        assert "status 500" in poll(project := project_for(url))
    assert n_records(project) == 1


@pytest.mark.parametrize(
    ("more", "warns"),
    [
        ({"has_more": True}, True),
        ({"MoreData": True}, True),
        ({"links": {"next": "x"}}, True),
        ({"nextCursor": "x", "hasMore": False}, False),
    ],
)
def test_pages_that_cannot_be_followed_are_warned_of(project_for, more, warns):
    with feed_server(lambda _: (200, {}, vehicles(0, **more))) as (url, _):
        assert ("cursor_field" in (poll(project := project_for(url)) or "")) == warns
    assert n_records(project) == 1


def zipped(data):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("vehicles.json", data)
    return packed.getvalue()


@pytest.mark.parametrize("pack", [bytes, gzip.compress, zipped, lambda data: data.decode().encode("utf-16")])
@pytest.mark.parametrize(
    "spelt", [r"s3cr3t\/k3y", r"s3cr3t\u002Fk3y", "s3cr3t%2fk3y", "s3cr3t%252Fk3y", "s3cr3t&#47;k3y"]
)
def test_a_key_is_blanked_in_any_spelling_packed_or_not(project_for, pack, spelt):
    body = vehicles(0, asked="HERE").replace(b"HERE", spelt.encode())
    with feed_server(lambda _: (200, {}, pack(body))) as (url, _):
        project = project_for(url + "?key=${FEED_KEY}")
        assert poll(project) is None
    (kept,) = project.root.glob("polls/*/2*/*")
    assert b'"asked": "***' in kept.read_bytes()
    assert n_records(project) == 1


def test_a_key_in_an_archives_other_file_is_not_kept(project_for):
    with zipfile.ZipFile(packed := io.BytesIO(zipped(vehicles(0))), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("request.log", KEY * 9)
    with feed_server(lambda _: (200, {}, packed.getvalue())) as (url, _):
        assert poll(project := project_for(url + "?key=${FEED_KEY}")) is None
    assert [kept.read_bytes() for kept in project.root.glob("polls/*/2*/*")] == [vehicles(0)]


def test_a_damaged_pack_of_replies_put_aside_stops_no_poll(project_for):
    with feed_server(lambda _: (200, {}, vehicles(0))) as (url, _):
        (feed,) = (project := project_for(url)).settings.all_feeds
        replies.keep_reply(project, feed, b"<html>Busy</html>", time.time() - 7200, is_readable=False)
        replies.pack_old_replies(project, feed, time.time())
        (pack,) = project.root.glob("polls/*/_unreadable/*/*.zip")
        pack.write_bytes(damaged := pack.read_bytes()[:45] + b"????" + pack.read_bytes()[49:])
        assert poll(project) is None
    assert pack.read_bytes() == damaged


def test_a_number_from_the_environment_is_not_blanked_inside_other_numbers(project_for, monkeypatch):
    monkeypatch.setenv("CITY", "310000")
    body = b'{"city": 310000, "data": [{"id": "a", "time": 1715000000, "lon": 121.310000, "lat": 31.310000}]}'
    with feed_server(lambda _: (200, {}, body)) as (url, _):
        poll(project := project_for(url + "?city=${CITY}"))
    (kept,) = project.root.glob("polls/*/2*/*")
    assert kept.read_bytes() == body.replace(b": 310000", b": 111111")


@pytest.mark.parametrize("name", ["key", "apikey", "api_key", "apiKey", "subscription-key", "access_token", "sig"])
def test_only_a_plain_name_makes_a_parameter_a_key(project_for, name):
    with pytest.raises(StcError, match="environment"):
        project_for(f"http://127.0.0.1/x?a=1&{name}=hunter22")
    assert project_for("http://127.0.0.1/x?city_code=310000&monkey=1&author=me&design=2&keyword=bus")


def test_gzip_of_several_members_is_read_whole_and_a_packed_reply_has_the_limit(project_for):
    body = vehicles(0, 1)
    parts = gzip.compress(body[:30]) + gzip.compress(body[30:])
    answers = [(200, {"Content-Encoding": "gzip"}, parts), (200, {}, gzip.compress(b" " * 10**7 + body))]
    with feed_server(lambda _: answers.pop(0)) as (url, _):
        project = project_for(url)
        assert poll(project) is None
        assert "larger than" in poll(project)
    assert n_records(project) == 2


def test_a_proxy_of_the_environment_is_used(project_for, monkeypatch):
    with (
        feed_server(lambda _: (500, {}, b"")) as (url, direct),
        feed_server(lambda _: (200, {}, bus(0))) as (proxy, asked),
    ):
        for name, value in {"http_proxy": proxy, "HTTP_PROXY": proxy, "no_proxy": "", "NO_PROXY": ""}.items():
            monkeypatch.setenv(name, value)
        assert poll(project_for(url + "/v")) is None
    assert ([request.path for request in asked], direct) == ([url + "/v"], [])


def test_a_wait_is_reported_and_another_key_ends_it(project_for, monkeypatch):
    with feed_server(lambda _: (401, {"Retry-After": "900"}, b"")) as (url, requests):
        project = project_for(url + "?key=${FEED_KEY}")
        assert [bool(poll(project)), bool(poll(project)), len(requests)] == [True, False, 1]
        assert "backing off" in polling.backing_off(project, project.settings.all_feeds[0])
        monkeypatch.setenv("FEED_KEY", "another key")
        poll(project)
    assert len(requests) == 2


@pytest.mark.parametrize(("every_s", "expected"), [(20, list(range(0, 181, 20))), (90, [0, 90, 180])])
def test_a_feeds_own_period_holds_in_dagster_beside_a_feed_without_its_key(project_for, monkeypatch, every_s, expected):
    now, asked, ticked, cursor = int(time.time()), [], [], None
    facts = SimpleNamespace(as_of_us=0, staleness=lambda *_: None, summary=lambda *_: "")

    def run_tick(project):
        ticked.append(time.time() - now)
        facts.as_of_us = time.time() * 10**6
        return SimpleNamespace(faults=[])

    monkeypatch.setattr(tick, "run_tick", run_tick)
    monkeypatch.setattr("stc_pipeline.defs.live.tick_facts", lambda store: facts)
    with feed_server(lambda _: (304, {}, b"")) as (url, requests):
        root = project_for(url).root
        feeds = [{"url": url + "/other?key=${OTHER_KEY}"}, {"url": url, "every_s": every_s}]
        configure(root, live={"every_s": 60, "feeds": feeds})
        definitions = load_definitions(root)
        sensor = definitions.resolve_sensor_def("tick_live_speeds")
        for second in range(0, 181, sensor.minimum_interval_seconds):
            monkeypatch.setattr(time, "time", lambda second=second: now + second)
            context = dg.build_sensor_context(cursor=cursor, repository_def=definitions.get_repository_def())
            cursor = sensor.evaluate_tick(context).cursor
            if len(requests) > len(asked):
                asked.append(second)
    assert (asked, ticked) == (expected, [0, 60, 120, 180])


def test_an_unreadable_reply_is_named_each_time_kept_once_and_delays_no_poll(project_for):
    with feed_server(lambda _: (200, {}, b"<html>No such key</html>")) as (url, _):
        project = project_for(url, every_s=60)
        assert ["put aside" in poll(project) for _ in range(2)] == [True, True]
    assert len(list(project.root.glob("polls/*/_unreadable/*/*"))) == 1


def test_a_netrc_file_does_not_replace_the_key(project_for, monkeypatch, tmp_path):
    (tmp_path / "netrc").write_text("default login anonymous password me")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    with feed_server(lambda _: (304, {}, b"")) as (url, requests):
        poll(project_for(url, headers_from_env={"Authorization": "FEED_KEY"}))
    assert requests[0].headers["Authorization"] == KEY


def test_replies_that_were_put_aside_are_read_under_new_settings(project_for):
    with feed_server(lambda _: (200, {}, vehicles(0).replace(b'"lon"', b'"p"').replace(b'"lat"', b'"q"'))) as (url, _):
        project = project_for(url)
        assert "put aside" in poll(project)
    (feed,) = project.settings.all_feeds
    replies.keep_reply(project, feed, b"<html>Busy</html>", time.time(), is_readable=False)
    replies.pack_old_replies(project, feed, time.time() + 7200)
    configure(project.root, traces={"lon_column": "p", "lat_column": "q"})
    polling.retry_replies_put_aside(project := open_project(project.root), feed)
    assert n_records(project) == 1
    assert [len(zipfile.ZipFile(pack).namelist()) for pack in project.root.glob("polls/*/_unreadable/*/*")] == [1]


def test_pollers_outlast_a_broken_log_and_follow_the_settings(project_for, monkeypatch):
    def broken_log(message):
        raise OSError("no space left")

    def tick_once(*_):
        paths = [request.path for request in requests]
        if paths.count("/old") >= 2 and "/new" not in paths:
            project_for(url + "/new", every_s=0.01)
        if "/new" in paths or time.monotonic() > deadline:
            stop.set()

    monkeypatch.setattr(loop, "tick_once", tick_once)
    stop, deadline = Event(), time.monotonic() + PATIENCE_S
    with feed_server(lambda _: (500, {}, b"")) as (url, requests):
        root = project_for(url + "/old", every_s=0.01).root
        loop.keep_ticking(lambda: open_project(root), None, 1, None, stop, broken_log)
    assert "/new" in [request.path for request in requests]


def _kill_at(file, last):
    if file == last:
        raise KeyboardInterrupt
