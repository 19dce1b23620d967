"""A proxy on loopback that stands before a server of the tests, and fails as it is told to."""

import http.client
import ssl
import threading
from contextlib import closing, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class FaultyProxy(ThreadingHTTPServer):
    """`fault(request)` gives None, a status to send with `refusal`, or one of these.

    "drop" hangs up at once, "lose" once the server has acted, and "cut" midway through the answer.
    """

    def __init__(self, upstream_port, certificate=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream_port, self.fault = upstream_port, lambda request: None
        self.refusal = b"Not now"
        self.address = f"{'https' if certificate else 'http'}://localhost:{self.server_port}"
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(*certificate)
            self.socket = context.wrap_socket(self.socket, server_side=True)
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def close(self):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fault = self.server.fault(self)
        if fault == "drop":
            return
        status, answer = (fault, self.server.refusal) if isinstance(fault, int) else self._forward()
        if fault != "lose":
            self.send_response(status)
            self.send_header("Content-Length", str(len(answer)))
            with suppress(ConnectionError):
                self.end_headers()
                self.wfile.write(answer[: len(answer) // 2] if fault == "cut" else answer)

    do_POST = do_PUT = do_GET

    def _forward(self):
        with closing(http.client.HTTPConnection("127.0.0.1", self.server.upstream_port)) as server:
            headers = {"Content-Type": self.headers.get("Content-Type", "")}
            server.request(self.command, self.path, self.body, headers)
            answer = server.getresponse()
            return answer.status, answer.read()

    def log_message(self, *arguments):
        pass
