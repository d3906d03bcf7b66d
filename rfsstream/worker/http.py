"""`/metrics`, `/healthz` and `/readyz`, served from a thread so that a stalled loop is reported."""

import re
import socket
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import TCPServer
from threading import Thread

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, generate_latest

from rfsstream.errors import RfsstreamError, SettingsError

Probe = Callable[[], str | None]  # what is wrong, if anything


def parse_address(address: str) -> tuple[str, int]:
    found = re.fullmatch(r"(?:\[?(.*?)\]?:)?(\d{1,5})", address)
    if not found or int(found[2]) > 65_535:
        raise SettingsError(f"http: {address!r} is not HOST:PORT, as in 127.0.0.1:6066")
    return found[1] or "127.0.0.1", int(found[2])


def serve(
    address: tuple[str, int], registry: CollectorRegistry, health: Probe, ready: Probe
) -> int:
    """Serve until the process ends. Returns the port."""
    probes = {"/healthz": health, "/readyz": ready}

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            if path == "/metrics":
                self._answer(HTTPStatus.OK, generate_latest(registry), CONTENT_TYPE_PLAIN_0_0_4)
            elif path not in probes:
                self._answer(HTTPStatus.NOT_FOUND, b"try /metrics, /healthz or /readyz\n")
            elif problem := probes[path]():
                self._answer(HTTPStatus.SERVICE_UNAVAILABLE, f"{problem}\n".encode())
            else:
                self._answer(HTTPStatus.OK, b"ok\n")

        def _answer(self, status: HTTPStatus, body: bytes, kind: str = "text/plain") -> None:
            self.send_response(status)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: object) -> None:
            pass

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        server_bind = TCPServer.server_bind  # HTTPServer's own waits on a name look-up

        def handle_error(self, *_: object) -> None:
            pass  # a client that hangs up

    try:
        server = Server(address, Handler)
    except OSError as error:
        raise RfsstreamError(
            f"cannot serve on {address[0]}:{address[1]}: {error.strerror}; give another --http"
        ) from error
    Thread(target=server.serve_forever, name="http", daemon=True).start()
    return int(server.server_address[1])
