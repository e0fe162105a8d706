"""Serve the live page and the addresses for other systems, to this machine alone.

Every answer is made from the stored tables, so a reader shares no lock with a tick.
"""

import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from threading import Lock, Thread

import polars as pl
import uvicorn
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, Response, StreamingResponse
from starlette.routing import Route

from stc_pipeline.answers.closures.stored import live_spells
from stc_pipeline.core.errors import StcError
from stc_pipeline.project import Project
from stc_pipeline.publish import live_json
from stc_pipeline.publish.live_page import page_folder
from stc_pipeline.publish.loading import load_live
from stc_pipeline.store.live import SPEEDS, TickFacts, health, tick_facts

HOST, USUAL_PORT = "127.0.0.1", 8470
PAGE_FILES = {"/": "index.html", "/index.html": "index.html", "/now.json": "now.json"}
# A reader who has stopped reading keeps no more than this waiting in memory.
PART_BYTES = 1 << 20


class _Addresses:
    def __init__(self, reopen: Callable[[], Project]) -> None:
        self.reopen, self.lock = reopen, Lock()
        # Many readers ask the same between two ticks.
        self.features = lru_cache(maxsize=2)(self._features)
        self.collection = lru_cache(maxsize=4)(self._collection)

    def page(self, request: Request) -> Response:
        file = page_folder(self.reopen()) / PAGE_FILES[request.url.path]
        if not file.exists():
            raise StcError("no tick has finished yet.")
        return Response(file.read_bytes(), media_type="text/html" if file.suffix == ".html" else "application/json")

    def _health(self) -> live_json.Row:
        facts = tick_facts((project := self.reopen()).store)
        return health(facts, project.settings, facts.now_us() if facts else 0)

    def health(self, request: Request) -> Response:
        return JSONResponse(state := self._health(), 200 if state["status"] == "fresh" else 503)

    def metrics(self, request: Request) -> Response:
        text = live_json.metrics(self._health(), live_json.open_events(self.reopen()))
        return PlainTextResponse(text, media_type="text/plain; version=0.0.4")

    def events(self, request: Request) -> Response:
        return JSONResponse(live_json.open_events(self.reopen()))

    def speeds(self, request: Request) -> Response:
        if (facts := tick_facts((project := self.reopen()).store)) is None:
            raise StcError("no tick has finished yet.")
        try:
            at, box = _asked(request, facts)
        except StcError as error:
            return JSONResponse({"error": str(error)}, 400)
        version = project.store.path(SPEEDS).stat().st_mtime_ns, project.settings.publish.min_vehicles
        with self.lock:
            body = memoryview(self.collection(version, at, box))
        parts = (body[first : first + PART_BYTES] for first in range(0, len(body), PART_BYTES))
        return StreamingResponse(parts, 200, {"Content-Length": str(len(body))}, "application/geo+json")

    def _features(self, version: object, at: int) -> tuple[TickFacts, pl.Series]:
        view = load_live(project := self.reopen())
        return view.facts, live_json.speed_features(project, view, at, live_spells(project.store)["segment_id"])

    def _collection(self, version: object, at: int, box: tuple[float, float, float, float] | None) -> bytes:
        project, (facts, features) = self.reopen(), self.features(version, at)
        features = features.gather(live_json.in_box(project.store, box)) if box else features
        return live_json.feature_collection(features, facts, at, project.settings.timezone)


def _asked(request: Request, facts: TickFacts) -> tuple[int, tuple[float, float, float, float] | None]:
    """The interval and the box."""
    query, usage = request.query_params, "Give lead_s=SECONDS, or bbox=WEST,SOUTH,EAST,NORTH in degrees, or both."
    if query.keys() - {"lead_s", "bbox"}:
        raise StcError(usage)
    try:
        at = live_json.interval_at(facts, float(query.get("lead_s", 0)))
        west, south, east, north = map(float, query.get("bbox", "0,0,0,0").split(","))
    except ValueError:
        raise StcError(usage) from None
    if not (-90 <= south <= north <= 90 and abs(west) <= 180 and abs(east) <= 180):
        raise StcError(usage)
    return at, (west, south, east, north) if "bbox" in query else None


def application(reopen: Callable[[], Project]) -> Starlette:
    found = _Addresses(reopen)
    endpoints = dict.fromkeys(PAGE_FILES, found.page) | {
        "/health": found.health,
        "/metrics": found.metrics,
        "/events.json": found.events,
        "/speeds.geojson": found.speeds,
    }
    return Starlette(
        routes=[Route(path, endpoint) for path, endpoint in endpoints.items()],
        # Another site could point a name of its own at this address, and so read it.
        middleware=[Middleware(TrustedHostMiddleware, allowed_hosts=[HOST, "localhost"])],
        exception_handlers={StcError: lambda request, error: JSONResponse({"error": str(error)}, 503)},
    )


@contextmanager
def serving(reopen: Callable[[], Project], port: int | None) -> Iterator[str]:
    """Yields the address. Without a port it takes the usual one, or any that is free."""
    try:
        listener = socket.create_server((HOST, USUAL_PORT if port is None else port))
    except OSError as error:
        if port is not None:
            raise StcError(f"port {port} cannot be used ({error.strerror}). Give another with --port.") from None
        listener = socket.create_server((HOST, 0))
    config = uvicorn.Config(application(reopen), log_config=None, log_level="error", lifespan="off", ws="none")
    server = uvicorn.Server(config)
    with listener:
        (thread := Thread(target=server.run, args=([listener],), daemon=True)).start()
        try:
            yield f"http://{HOST}:{listener.getsockname()[1]}/"
        finally:
            server.should_exit = server.force_exit = True
            thread.join(1)
