"""stc live"""

import signal
from collections.abc import Callable
from threading import Event
from typing import TYPE_CHECKING, Annotated

import typer

from stc_pipeline.cli.common import ProjectOption, collect_garbage_rarely, say, warn
from stc_pipeline.cli.report import LeftOption, MilesOption, TitleOption
from stc_pipeline.core.errors import StcError

if TYPE_CHECKING:
    from stc_pipeline.project import Project
    from stc_pipeline.publish.report import Look


def live(
    project: ProjectOption = None,
    once: Annotated[bool, typer.Option("--once", help="Poll and tick once, and stop.")] = False,
    at: Annotated[
        str | None,
        typer.Option(metavar="TIME", help='Set the clock, as in "2024-05-16 08:00". Later records are not seen.'),
    ] = None,
    speed: Annotated[float, typer.Option(min=1, metavar="N", help="With --at, run the clock N times as fast.")] = 1,
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="For the page and the addresses. Default: 8470, if it is free.")
    ] = None,
    title: TitleOption = None,
    keeps_left: LeftOption = False,
    in_miles: MilesOption = False,
) -> None:
    """Keep speeds for now and the next hour, with a live map."""
    if speed != 1 and at is None:
        raise StcError("--speed is for a replay. Say where it starts with --at.")
    collect_garbage_rarely()
    from stc_pipeline.answers.departures import parse_instant
    from stc_pipeline.live.keys import keys_of
    from stc_pipeline.live.loop import tick_once
    from stc_pipeline.live.polling import backing_off, poll
    from stc_pipeline.live.webhooks import finish_posting
    from stc_pipeline.project import open_project
    from stc_pipeline.publish.report import Look

    opened = open_project(project)
    look, start_us = Look(title or opened.root.name, keeps_left, in_miles), parse_instant(at, opened) if at else None
    feeds = [] if at else opened.settings.all_feeds
    for address in (*feeds, *opened.settings.live.webhooks):
        keys_of(address)
    if not once:
        play(lambda: open_project(opened.root), start_us, speed, look, port)
        return
    for fault in filter(None, (poll(opened, feed) or backing_off(opened, feed) for feed in feeds)):
        warn(fault)
    finish_posting(opened, tick_once(opened, start_us, look, warn))


def play(reopen: Callable[[], "Project"], start_us: int | None, speed: float, look: "Look", port: int | None) -> None:
    """Until SIGTERM or Ctrl-C. The tick that is under way is finished first."""
    from stc_pipeline.live.loop import keep_ticking
    from stc_pipeline.live.serving import serving

    stop = Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    # The server goes on with the last settings that could be read.
    latest = [reopen()]

    def renew() -> "Project":
        latest[0] = reopen()
        return latest[0]

    with serving(lambda: latest[0], port) as address:
        say(f"The live map is at {address} after the first tick. Stop with Ctrl-C.")
        keep_ticking(renew, start_us, speed, look, stop, warn)
