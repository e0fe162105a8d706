import gzip
import time
import zipfile
from email.utils import formatdate
from functools import partial

import pytest

from stc_pipeline.core.errors import StcError
from stc_pipeline.live import polling, replies
from stc_pipeline.project import open_project
from stc_pipeline.tables.registry import open_pipeline
from tests.live.feeds import feed_server, positions
from tests.projects import configure, stc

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


def _kill_at(file, last):
    if file == last:
        raise KeyboardInterrupt
