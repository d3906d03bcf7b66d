"""A small stand-in for a Confluent schema registry, on loopback."""

import base64
import json
import re
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread
from urllib.parse import unquote


class MockRegistry:
    """Set `failure` to a status and a body, and every request gets them."""

    def __init__(self, credentials=None, tls=None):
        self.schemas, self.subjects, self.requests, self.failure = [], {}, [], None
        self._authorization = credentials and "Basic " + base64.b64encode(credentials).decode()
        registry = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                path = unquote(self.path.partition("?")[0])
                status, answer = registry._answer(path, body, self.headers["Authorization"])
                data = answer if isinstance(answer, bytes) else json.dumps(answer).encode()
                self.send_response(status)
                self.send_header("Content-Length", str(len(data)))
                self.end_headers()
                self.wfile.write(data)

            do_POST = do_GET

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def add(self, schema, subject="subject", **fields):
        """Register a schema, and return the header of its values."""
        text = schema if isinstance(schema, str) else json.dumps(schema)
        return b"\0" + self._register(subject, {"schema": text, **fields})["id"].to_bytes(4)

    def _register(self, subject, fields):
        versions = self.subjects.setdefault(subject, [])
        entry = fields | {"id": len(self.schemas) + 1, "subject": subject}
        entry["version"] = len(versions) + 1
        self.schemas.append(entry)
        versions.append(entry)
        return entry

    def _answer(self, path, body, authorization):
        self.requests.append(path)
        if self.failure:
            return self.failure
        if authorization != self._authorization:
            return 401, {"error_code": 401, "message": "Unauthorized"}
        if found := re.fullmatch(r"/schemas/ids/(-?\d+)", path):
            if 1 <= int(found[1]) <= len(self.schemas):
                return 200, self.schemas[int(found[1]) - 1]
            return 404, {"error_code": 40403, "message": "Schema not found"}
        if found := re.fullmatch(r"/subjects/(.+)/versions", path):
            return 200, self._register(found[1], json.loads(body))
        if found := re.fullmatch(r"/subjects/(.+)/versions/(\d+)", path):
            if found[1] in self.subjects:
                return 200, self.subjects[found[1]][int(found[2]) - 1]
            return 404, {"error_code": 40401, "message": "Subject not found"}
        return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}
