"""A real schema registry on loopback (Apicurio, with Confluent's API), and a gateway to it."""

import base64
import shutil
import ssl
import tarfile
import tempfile
import threading
from contextlib import contextmanager, suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from tests.support.broker import PASSWORD, USER, JavaServer, free_ports, jars, run

VERSION = "2.3.1.Final"
FOLDER = jars().with_name(f"apicurio-{VERSION}")


def _fetch():
    if FOLDER.is_dir():
        return
    FOLDER.parent.mkdir(exist_ok=True)
    partial = Path(tempfile.mkdtemp(dir=FOLDER.parent))
    artifact = f"-Dartifact=io.apicurio:apicurio-registry-app:{VERSION}:tar.gz:all"
    run("mvn", "-B", "-q", "dependency:copy", artifact, f"-DoutputDirectory={partial}")
    (archive,) = partial.iterdir()
    with tarfile.open(archive) as packed:
        packed.extractall(partial, filter="data")
    archive.unlink()
    with suppress(OSError):  # Another test process got there first.
        partial.rename(FOLDER)


@contextmanager
def running_registry():
    """Gives its URL."""
    _fetch()
    (port,) = free_ports(1)
    command = ["java", "-Xmx384m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"]
    command += ["-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}"]
    command += ["-jar", str(FOLDER / f"apicurio-registry-app-{VERSION}-runner.jar")]
    with tempfile.TemporaryDirectory(prefix="streamprog-registry-") as folder:
        server = JavaServer(command, Path(folder, "log"), "Listening on")
        try:
            server.start()
            yield f"http://127.0.0.1:{port}/apis/ccompat/v6"
        finally:
            server.kill()


@pytest.fixture(scope="session")
def schema_registry():
    if not shutil.which("java") or not (FOLDER.is_dir() or shutil.which("mvn")):
        pytest.skip("a real schema registry needs java and mvn on the PATH")
    with running_registry() as url:
        yield url


class _Forwarder(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if server.outage == "hang up":
            return
        if server.outage:
            status, content = server.outage, b"<html>no upstream</html>"
        elif self.headers.get("Authorization") != server.authorization:
            status, content = 401, b'{"error_code": 401, "message": "Unauthorized"}'
        else:
            upstream = HTTPConnection(server.upstream.netloc, timeout=120)
            headers = {name: self.headers[name] for name in ("Accept", "Content-Type")}
            upstream.request(self.command, server.upstream.path + self.path, body, headers)
            reply = upstream.getresponse()
            status, content = reply.status, reply.read()
            upstream.close()
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_POST = do_GET

    def log_message(self, *_):
        pass


@contextmanager
def gateway(url, folder):
    """TLS and a password in front of the registry, which keeps its schemas only while it runs.

    Set `outage` to an HTTP status, or to "hang up". `keys` are the TOML that reaches it.
    """
    key, certificate = folder / "registry-key.pem", folder / "registry.pem"
    run(
        "openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=registry",
        "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate,
    )  # fmt: skip
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    with ThreadingHTTPServer(("127.0.0.1", 0), _Forwarder) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        server.upstream, server.outage = urlsplit(url), None
        server.authorization = "Basic " + base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()
        server.settings = {
            "schema_registry": f"https://127.0.0.1:{server.server_port}",
            "registry_username": USER,
            "registry_password": PASSWORD,
            "registry_cafile": str(certificate),
        }
        server.keys = "\n".join(f'{name} = "{value}"' for name, value in server.settings.items())
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
