"""An OAuth 2 token endpoint on loopback. The test broker takes its unsigned tokens."""

import base64
import json
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread
from urllib.parse import parse_qs

from tests.support.broker import PASSWORD, USER


def token(seconds=3600):
    now = int(time.time())
    parts = ({"alg": "none"}, {"sub": USER, "iat": now - 1, "exp": now + seconds})
    encoded = (base64.urlsafe_b64encode(json.dumps(part).encode()).rstrip(b"=") for part in parts)
    return b".".join([*encoded, b""]).decode()


@contextmanager
def token_endpoint(seconds=3600):
    """Its address, and the forms of the requests that it has granted."""
    granted = []
    expected = "Basic " + base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
            known = self.headers["Authorization"] == expected
            self.send_response(200 if known else 401)
            self.end_headers()
            if known:
                granted.append(form)
                answer = {"access_token": token(seconds), "expires_in": seconds}
                self.wfile.write(json.dumps(answer).encode())

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/token", granted
        finally:
            server.shutdown()
