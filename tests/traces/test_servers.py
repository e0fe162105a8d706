"""Traces on a web server and on an FTP server, both on loopback."""

import os
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from threading import Event, Thread
from types import SimpleNamespace

import pytest
from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler
from pyftpdlib.ioloop import IOLoop
from pyftpdlib.servers import FTPServer

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.errors import InputError
from stc_pipeline.traces.cache.staging import stage
from stc_pipeline.traces.remote import Unreachable
from tests.live.feeds import feed_server

FILES = {"a.csv": 6, "may 2024/b c.csv": 7, "_temporary/c.csv": 8}


def write(root, name, day, n=2):
    (file := root / "fleet" / name).parent.mkdir(parents=True, exist_ok=True)
    rows = (f"v,2024-05-{day:02}T12:00:{second:02}Z,7.6,45.0\n" for second in range(n))
    file.write_text("vehicle_id,time,lon,lat\n" + "".join(rows))
    return file


@contextmanager
def web_server(root, allows):
    class Handler(SimpleHTTPRequestHandler):
        def send_head(self):
            answer = allows(self.translate_path(self.path).rstrip("/"), self.command == "GET")
            return super().send_head() if answer else None if answer is None else self.send_error(403)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=root)) as server:
        Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@contextmanager
def ftp_server(root, allows):
    class Handler(FTPHandler):
        authorizer = DummyAuthorizer()

        def process_command(self, command, *arguments, **options):
            if command not in ("RETR", "MLSD", "LIST") or (answer := allows(arguments[0], command == "RETR")):
                return super().process_command(command, *arguments, **options)
            return self.close() if answer is None else self.respond("550 No.")

    def serve():
        while not stop.is_set():
            server.ioloop.loop(0.01, blocking=False)
        server.close_all()

    Handler.authorizer.add_anonymous(str(root))
    server, stop = FTPServer(("127.0.0.1", 0), Handler, IOLoop()), Event()
    (thread := Thread(target=serve)).start()
    try:
        yield f"ftp://127.0.0.1:{server.address[1]}"
    finally:
        stop.set()
        thread.join()


@pytest.fixture(params=[web_server, ftp_server])
def server(request, tmp_path):
    """By the last part of a path, `answers` has False to refuse it, or None to hang up."""
    state = SimpleNamespace(root=tmp_path / "served", cache=tmp_path / "cache", answers={}, fetched=[])
    for name, day in FILES.items():
        write(state.root, name, day)

    def allows(path, is_fetch):
        name = path.rpartition("/")[2]
        state.fetched += [name] * (is_fetch and name.endswith(".csv"))
        state.answers |= state.answers.pop(("after", name), {}) if is_fetch else {}
        return state.answers.get(name, True)

    def read(path="fleet/"):
        return stage(tmp_path, TraceSettings(paths=[f"{state.url}/{path}"]), "UTC", state.cache)

    state.read = read
    with request.param(state.root, allows) as state.url:
        yield state


def days(staged):
    return [day.day for day in staged.days]


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        *((path, [6, 7]) for path in ("", "fleet", "fleet/", "fleet/*", "fleet/**/*.csv")),
        *((path, [6]) for path in ("fleet/a.csv", "fleet/*.csv")),
        *((path, [7]) for path in ("fleet/*/*.csv", "fleet/may 2024", "fleet/may 2024/b c.csv")),
    ],
)
def test_a_file_a_folder_or_a_glob_is_read(server, path, expected):
    staged = server.read(path)
    assert (days(staged), staged.failures) == (expected, [])
    assert set(staged.digests) == {f"{server.url}/fleet/{name}" for name, day in FILES.items() if day in expected}


def test_only_a_changed_file_is_fetched_again(server):
    server.read()
    server.fetched.clear()
    os.utime(write(server.root, "a.csv", 9), (1e9, 1e9))  # its size is the same
    assert (days(server.read()), server.fetched) == ([7, 9], ["a.csv"])


@pytest.mark.parametrize("answer", [False, None])
def test_a_file_that_is_not_given_fails_its_own_day_and_is_tried_again(server, answer):
    server.read()
    write(server.root, "a.csv", 6, n=3)
    write(server.root, "z.csv", 9)
    server.answers["a.csv"] = answer
    for _ in range(2):
        (failure,) = (staged := server.read()).failures
        assert (days(staged), failure.file, days(failure)) == ([7, 9], f"{server.url}/fleet/a.csv", [6])
    server.answers.clear()
    assert (days(staged := server.read()), staged.failures) == ([6, 7, 9], [])


def test_an_outage_while_fetching_stops_at_the_first_file(server):
    server.answers["after", "a.csv"] = {"a.csv": None, "fleet": None}
    with pytest.raises(Unreachable, match="cannot be reached"):
        server.read()
    assert set(server.fetched) == {"a.csv"}


@pytest.mark.parametrize("answer", [False, None])
def test_a_folder_that_cannot_be_listed_is_not_empty(server, answer):
    server.answers["_temporary"] = answer
    assert days(server.read()) == [6, 7]
    server.answers["may 2024"] = answer
    with pytest.raises(Unreachable):
        server.read()
    assert days(server.read("fleet/*.csv")) == [6]


@pytest.mark.parametrize("server", [web_server], indirect=True)
def test_an_index_page_leads_only_to_its_own_files(server):
    links = ("?C=N;O=D", "../", "/", "./", "#top", "../fleet/a.csv", "mailto:a@b.csv", "./a.csv", "/fleet/may%202024/")
    (server.root / "fleet/index.html").write_text("".join(f'<a href="{link}">link</a>' for link in links))
    staged = server.read()
    assert (staged.n_files, days(staged), staged.failures) == (2, [6, 7], [])


def test_a_pattern_for_the_bucket_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot be named by a pattern"):
        stage(tmp_path, TraceSettings(paths=["memory://fleet-*/a.csv"]), "UTC", tmp_path)


def test_a_proxy_of_the_environment_is_used(tmp_path, monkeypatch):
    body = write(tmp_path / "served", "a.csv", 6).read_bytes()
    with (
        feed_server(lambda _: (500, {}, b"")) as (url, direct),
        feed_server(lambda _: (200, {"Content-Length": len(body)}, body)) as (proxy, asked),
    ):
        for name, value in {"http_proxy": proxy, "HTTP_PROXY": proxy, "no_proxy": "", "NO_PROXY": ""}.items():
            monkeypatch.setenv(name, value)
        staged = stage(tmp_path, TraceSettings(paths=[f"{url}/a.csv"]), "UTC", tmp_path / "cache")
    assert (days(staged), {request.path for request in asked}, direct) == ([6], {f"{url}/a.csv"}, [])
