"""A feed on loopback that answers as it is told to."""

import json
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

from google.transit.gtfs_realtime_pb2 import FeedMessage


def positions(rows):
    """GTFS-realtime, from rows of vehicle, second, longitude and latitude."""
    message = FeedMessage(
        header={"gtfs_realtime_version": "2.0", "timestamp": max((row[1] for row in rows), default=0)}
    )
    for vehicle, second, lon, lat in rows:
        where = {"longitude": lon, "latitude": lat}
        message.entity.add(id=vehicle, vehicle={"vehicle": {"id": vehicle}, "timestamp": second, "position": where})
    return message.SerializeToString()


@contextmanager
def feed_server(answer):
    """`answer(request)` gives the status, the headers and the body, which may be a list of parts and pauses."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self)
            status, headers, body = answer(self)
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            for part in body if isinstance(body, list) else [body]:
                time.sleep(part) if isinstance(part, float) else self.wfile.write(part)

        def do_POST(self):
            self.body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            self.do_GET()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.handle_error = lambda *_: None
        Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", requests
        server.shutdown()
