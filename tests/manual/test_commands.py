"""The commands of the README and of the task pages work as they are written, on simulated data."""

import gc
import re
import shlex
import signal
import time
import tomllib
import zipfile
from datetime import date
from pathlib import Path

import pytest

from stc_pipeline.demo.simulate import simulate
from stc_pipeline.live import loop
from tests.fleets import write_traces
from tests.live.feeds import feed_server, positions
from tests.projects import configure, stc
from tests.scenes import lonlat
from tests.tables.test_buses import buses, write_feed

pytestmark = pytest.mark.slow

CHECKOUT = Path(__file__).parents[2]
# The pages name days from this Monday to the Thursday after it.
FIRST_DAY, N_DAYS = date(2008, 5, 19), 4


def commands_in(block, language):
    """Each command's words, with the output that the page shows under it. Only quotes continue a command."""
    lines, found = iter(block.splitlines()), []
    for line in lines:
        if language == "console" and not line.startswith("$ "):
            found[-1][1].append(line)
            continue
        while line.count('"') % 2:
            line += "\n" + next(lines)
        found.append((shlex.split(line.removeprefix("$ "), comments=True), []))
    return found


def table_headings(lines):
    """The column names of each printed table, which stand above a line of dashes."""
    return [lines[n - 1].split() for n, line in enumerate(lines) if re.fullmatch("-[- ]*", line)]


@pytest.fixture
def follow(tmp_path, monkeypatch):
    """Does what a page's blocks say, in order. A block or a command that it cannot run fails the test."""
    monkeypatch.chdir(tmp_path)
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}
    keep_ticking, tick_once = loop.keep_ticking, loop.tick_once

    def tick_and_stop(reopen, start_us, speed, look, stop, warn):
        def tick(*arguments):
            stop.set()
            tick_once(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(loop, "tick_once", tick)
            keep_ticking(reopen, start_us, speed, look, stop, warn)

    monkeypatch.setattr(loop, "keep_ticking", tick_and_stop)

    def run(words, shown):
        if words[0] == "cd":
            monkeypatch.chdir(words[1])
            return
        assert words[0] == "stc", f"this test cannot run {words}"
        result = stc(*words[1:])
        assert result.code == 0, f"{words}: {result.err}"
        if words[1] == "live":  # it outlasts a tick or a poll that fails
            assert " records of " in result.out and "warning: feed" not in result.err, result.err
        if headings := table_headings(shown):
            assert table_headings(result.out.splitlines()) == headings, words
        if "--out" in words:
            assert Path(words[words.index("--out") + 1]).stat().st_size

    def follow_page(page, substitutes):
        text = (CHECKOUT / page).read_text(encoding="utf-8")
        for pattern, substitute in substitutes.items():
            text = re.sub(pattern, substitute, text)
        blocks = re.findall(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
        assert 0 < 2 * len(blocks) == text.count("```")
        for language, block in blocks:
            assert language in ("sh", "console", "toml", "python"), f"this test cannot run {block}"
            if language == "toml":
                configure(Path.cwd(), **tomllib.loads(block))
            elif language != "python":  # tests/library runs those
                for words, shown in commands_in(block, language):
                    run(words, shown)

    yield follow_page
    gc.unfreeze()
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.fixture
def taxis(tmp_path):
    """Writes the tiny demo's files under the names in the pages, and returns what else to substitute."""
    files = simulate(tmp_path, "tiny", FIRST_DAY, N_DAYS)
    with zipfile.ZipFile(tmp_path / "sf_streets.zip", "w") as packed:
        packed.write(files.network, files.network.name)
    for file in files.traces.iterdir():
        header, *rows = file.read_text().splitlines()
        hired = (f"{row},{int(n % 400 < 300)}" for n, row in enumerate(rows))
        file.write_text("\n".join([f"{header},occupied", *hired, ""]))
    start, end = ("{},{}".format(*point) for point in files.corridor)
    return {
        r"roads\.osm\.pbf": "sf_streets.zip",
        "America/Los_Angeles": files.timezone,
        "--interval 300": f"--interval {files.interval_s}",
        r"-122\.4194, ?37\.7752": start,
        r"-122\.\d+, ?37\.\d+": end,
    }


def feed_at(lon, lat):
    return feed_server(lambda _: (200, {}, positions([("bus", int(time.time()) - 5, lon, lat)])))


def test_the_readme(follow, taxis):
    follow("README.md", taxis)


def test_the_tutorial_and_the_pages_that_go_on_from_it(follow, taxis, monkeypatch):
    for name in ("FEED_KEY", "TAXI_TOKEN"):
        monkeypatch.setenv(name, "not-a-real-key")
    follow("docs/tutorial.md", taxis)
    [[start, _]] = tomllib.loads(Path("stc.toml").read_text())["corridors"].values()
    with feed_at(*start) as (address, requests):
        follow("docs/congestion-report.md", taxis)
        configure(Path.cwd(), publish={"units": "metric"})  # as the tutorial left it
        follow("docs/live.md", taxis | {r"https://example\.org": address})
    assert len(requests) == 2


def test_the_page_for_buses(follow, tmp_path):
    """The demo has no buses, so these drive one simulated street."""
    write_feed(tmp_path / "gtfs.zip", shapes={"10": [(0, 0), (2000, 0)]}, span=("20240401", "20691231"))
    write_traces(tmp_path, buses())
    with feed_at(*lonlat([(500, 0)])[0]) as (address, requests):
        substitutes = {r"https://example\.org": address, r"positions\.csv\.gz": "traces", "America/New_York": "UTC"}
        follow("docs/buses.md", substitutes)
    assert requests
