"""A loopback HTTP server for a folder, which can be slow, fail or demand a token."""

import re
import threading
from contextlib import contextmanager
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path


class _Handler(SimpleHTTPRequestHandler):
    def __init__(self, request, address, server):
        super().__init__(request, address, server, directory=server.folder)

    def do_HEAD(self):
        if not self._is_refused():
            super().do_HEAD()

    def do_GET(self):
        if self._is_refused():
            return
        file = Path(self.translate_path(self.path))
        span = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if not (span and file.is_file() and self.server.has_ranges):
            super().do_GET()
            return
        with file.open("rb") as stream:
            stream.seek(int(span[1]))
            data = stream.read(int(span[2]) + 1 - int(span[1]))
        self.send_response(206)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    def _is_refused(self):
        if status := self.server.refusal(self):
            self.send_error(status)
        return bool(status)

    def log_message(self, *arguments):
        """Nothing is printed."""


class _Server(ThreadingHTTPServer):
    request_queue_size = 128


@contextmanager
def serving(folder):
    """Set the server's `refusal` to a function from a request to a status, or to None."""
    with _Server(("127.0.0.1", 0), _Handler) as server:
        server.folder, server.refusal, server.has_ranges = str(folder), lambda request: None, True
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
