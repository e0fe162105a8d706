"""Serve the live page's folder to this machine alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from http import HTTPStatus
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread
from typing import Any

from stc_pipeline.core.errors import StcError

HOST, USUAL_PORT = "127.0.0.1", 8470


class _Handler(SimpleHTTPRequestHandler):
    def send_head(self) -> Any:
        # Another site could point a name of its own at this address, and so read the page.
        if self.headers.get("Host", "").partition(":")[0] not in (HOST, "localhost"):
            return self.send_error(HTTPStatus.FORBIDDEN)
        del self.headers["If-Modified-Since"]  # it counts whole seconds, and ticks may be closer
        return super().send_head()

    def log_message(self, format: str, *args: Any) -> None:
        pass


class _Server(ThreadingHTTPServer):
    def handle_error(self, request: Any, client_address: Any) -> None:
        """A reader who closes the tab is no fault."""


@contextmanager
def serving(folder: Path, port: int | None) -> Iterator[str]:
    """Yields the address. Without a port it takes the usual one, or any that is free."""
    handler = partial(_Handler, directory=str(folder))
    try:
        server = _Server((HOST, USUAL_PORT if port is None else port), handler)
    except OSError as error:
        if port is not None:
            raise StcError(f"port {port} cannot be used ({error.strerror}). Give another with --port.") from None
        server = _Server((HOST, 0), handler)
    with server:
        Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://{HOST}:{server.server_port}/"
        finally:
            server.shutdown()
