"""A web server on loopback that serves a folder, notes each request, and misbehaves on demand."""

import base64
import contextlib
import functools
import threading
import time
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote


class Request(NamedTuple):
    method: str
    path: str
    agent: str
    time: float


class Answer(NamedTuple):
    body: Iterable[bytes] = ()  # in pieces, perhaps without end
    headers: Mapping[str, object] = {}
    status: int = 200


class Archive(ThreadingHTTPServer):
    """`faults` maps a file's name to what its next requests meet: a status, "cut", "stall", "page" or a redirect.

    `script` is called with each request before that. It may return an `Answer` to send in place of a file.
    """

    def __init__(self, root):
        super().__init__(("127.0.0.1", 0), functools.partial(_Handler, directory=root))
        self.root, self.url = Path(root), f"http://127.0.0.1:{self.server_port}"
        self.requests, self.faults = [], defaultdict(deque)
        self.delay_s, self.retry_after, self.login, self.token, self.indexes = 0, None, None, None, True
        self.busy, self.most_busy, self.lock = 0, 0, threading.Lock()
        self.script = lambda request: None

    def gets(self, part):
        return [request for request in self.requests if request.method == "GET" and part in request.path]

    def handle_error(self, request, address):
        """A client may hang up."""


@contextlib.contextmanager
def serving(root):
    with Archive(root) as archive:
        thread = threading.Thread(target=archive.serve_forever, kwargs={"poll_interval": 0.02})
        thread.start()
        try:
            yield archive
        finally:
            archive.shutdown()
            thread.join()


class _Handler(SimpleHTTPRequestHandler):
    def send_head(self):
        server, (path, _, query) = self.server, self.path.partition("?")
        server.requests.append(Request(self.command, unquote(path), self.headers["User-Agent"], time.monotonic()))
        self._take_time()
        basic = server.login and "Basic " + base64.b64encode(server.login.encode()).decode()
        if (basic and self.headers["Authorization"] != basic) or (server.token and query != server.token):
            return self.send_error(401)
        if answer := server.script(self):
            return self._send(answer)
        if faults := server.faults[unquote(path).rstrip("/").rpartition("/")[2]]:
            return self._misbehave(faults.popleft())
        return super().send_head()

    def list_directory(self, path):
        return super().list_directory(path) if self.server.indexes else self.send_error(403)

    def do_CONNECT(self):
        """Refuse a tunnel, as a proxy does that wants a login."""
        self.send_error(407)

    def _send(self, answer):
        self.send_response(answer.status)
        for name, value in answer.headers.items():
            self.send_header(name, value)
        self.end_headers()
        for piece in answer.body if self.command == "GET" else ():
            self.wfile.write(piece)

    def _take_time(self):
        server = self.server
        with server.lock:
            server.busy += 1
            server.most_busy = max(server.most_busy, server.busy)
        time.sleep(server.delay_s)
        with server.lock:
            server.busy -= 1

    def _misbehave(self, fault):
        if fault in ("cut", "stall"):
            with super().send_head() as body:
                self.wfile.write(body.read(100))
            time.sleep(2 if fault == "stall" else 0)
            return
        self.send_response({int: fault, str: 200 if fault == "page" else 302}[type(fault)])
        if self.server.retry_after:
            self.send_header("Retry-After", self.server.retry_after)
        if str(fault).startswith("http"):
            self.send_header("Location", fault)
        self.end_headers()
        self.wfile.write(b"<html><body>Sorry.</body></html>")

    def log_message(self, *words):
        pass
