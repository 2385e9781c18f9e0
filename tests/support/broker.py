"""A real Apache Kafka broker on loopback, for tests and for trying streamprog.

`python -m tests.support.broker [--port 9092]` runs one until it is interrupted. Tests start their
own, unless STREAMPROG_TEST_BROKER gives the address of one that is running.
"""

import argparse
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest

VERSION = "4.2.0"
LIBRARIES = ("kafka-python", "confluent-kafka")
USER, PASSWORD = "worker", "test-only-s3cret"
LIMITED_USER = "limited"
"""Logs in by PLAIN with the same password, and has only the rights that a test grants."""

_SETTINGS = """\
listeners=PLAINTEXT://{plain},SASL_SSL://{secure},SSL://{mutual},CONTROLLER://{controller}
advertised.listeners=PLAINTEXT://{plain},SASL_SSL://{secure},SSL://{mutual}
process.roles=broker,controller
controller.listener.names=CONTROLLER
inter.broker.listener.name=PLAINTEXT
listener.security.protocol.map=CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,SSL:SSL
sasl.enabled.mechanisms=SCRAM-SHA-512,PLAIN,OAUTHBEARER
listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config=\
org.apache.kafka.common.security.scram.ScramLoginModule required;
listener.name.sasl_ssl.plain.sasl.jaas.config=\
org.apache.kafka.common.security.plain.PlainLoginModule required user_{limited}="{password}";
listener.name.sasl_ssl.oauthbearer.sasl.jaas.config=\
org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required \
unsecuredLoginStringClaim_sub="broker";
listener.name.sasl_ssl.oauthbearer.connections.max.reauth.ms=3600000
listener.name.ssl.ssl.client.auth=required
ssl.keystore.type=PEM
ssl.keystore.location={folder}/keystore.pem
ssl.truststore.type=PEM
ssl.truststore.location={folder}/certificate.pem
authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer
super.users=User:ANONYMOUS;User:{user};User:CN=broker
"""
COMMON_SETTINGS = """\
auto.create.topics.enable=false
offsets.topic.replication.factor={copies}
offsets.topic.num.partitions={copies}
transaction.state.log.replication.factor={copies}
transaction.state.log.min.isr={in_sync}
transaction.state.log.num.partitions={copies}
log.cleaner.dedupe.buffer.size=16777216
log.index.size.max.bytes=262144
"""
QUICK_TIMERS = """\
transaction.abort.timed.out.transaction.cleanup.interval.ms=500
group.initial.rebalance.delay.ms=0
group.min.session.timeout.ms=1000
log.cleaner.backoff.ms=500
"""
CLUSTER_ID = "c3RyZWFtcHJvZy10ZXN0cw"


def jars(version=VERSION):
    return Path(__file__).parents[2] / ".tools" / f"kafka-{version}"


def missing_tools(version=VERSION):
    needed = ["java", "openssl", *([] if jars(version).is_dir() else ["mvn"])]
    return [tool for tool in needed if not shutil.which(tool)]


def skip_without_tools(version=VERSION):
    if missing := missing_tools(version):
        pytest.skip(f"a real Kafka broker needs {' and '.join(missing)} on the PATH")


def fetch_jars(version=VERSION):
    """Maven takes them from wherever its own settings point."""
    folder = jars(version)
    if folder.is_dir():
        return
    folder.parent.mkdir(exist_ok=True)
    partial = Path(tempfile.mkdtemp(dir=folder.parent))
    pom = Path(__file__).with_name("broker-pom.xml")
    options = f"-B -q -Dkafka.version={version} -DincludeScope=runtime".split()
    run("mvn", "-f", pom, *options, f"-DoutputDirectory={partial}", "dependency:copy-dependencies")
    with suppress(OSError):  # Another test process got there first.
        partial.rename(folder)


def free_ports(count):
    with ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [server.getsockname()[1] for server in servers]


def run(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stdout}{done.stderr}")


def java(*arguments, version=VERSION, heap="768m"):
    options = [f"-Xmx{heap}", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-Dlog4j2.level=INFO"]
    return ["java", *options, "-cp", f"{jars(version)}/*", *map(str, arguments)]


class JavaServer:
    """It has started once its log has the words `started`."""

    def __init__(self, command, log, started="Kafka Server started"):
        self._command, self.log, self._started = command, log, started
        self.process = None

    def start(self):
        self.launch()
        self.wait_until_started()

    def launch(self):
        with self.log.open("w") as log:
            self.process = subprocess.Popen(self._command, stdout=log, stderr=subprocess.STDOUT)

    def wait_until_started(self):
        deadline = time.monotonic() + 240
        while self._started not in (said := self.log.read_text(errors="replace")):
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.kill()
                raise RuntimeError(f"the server did not start:\n{said[-4000:]}")
            time.sleep(0.2)

    def stop(self):
        self.process.terminate()
        self.process.wait()

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()


class Broker(JavaServer):
    """One KRaft node with ACLs, and three listeners: plain, SASL over TLS, and mutual TLS.

    Its own certificate and key also serve a client for mutual TLS.
    """

    def __init__(self, folder, port=None):
        plain, secure, mutual, controller = (f"127.0.0.1:{free}" for free in free_ports(4))
        self.address = f"127.0.0.1:{port}" if port else plain
        self.secure_address, self.mutual_address = secure, mutual
        self.certificate, self.key = make_certificate(folder)
        (folder / "keystore.pem").write_text(self.key.read_text() + self.certificate.read_text())
        settings = folder / "server.properties"
        settings.write_text(
            _SETTINGS.format(
                plain=self.address, secure=secure, mutual=mutual, controller=controller,
                folder=folder, user=USER, limited=LIMITED_USER, password=PASSWORD,
            )
            + f"node.id=1\ncontroller.quorum.voters=1@{controller}\nlog.dirs={folder}/data\n"
            + COMMON_SETTINGS.format(copies=1, in_sync=1)
            + QUICK_TIMERS
        )  # fmt: skip
        user = f"SCRAM-SHA-512=[name={USER},password={PASSWORD}]"
        format_ = ["format", "-t", CLUSTER_ID, "-c", settings, "--add-scram", user]
        run(*java("kafka.tools.StorageTool", *format_))
        super().__init__(java("kafka.Kafka", settings), folder / "broker.log")


def make_certificate(folder):
    """Self-signed, and without the key usage that strict checkers ask of an authority."""
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    run(
        "openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=broker",
        "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate,
    )  # fmt: skip
    return certificate, key


@contextmanager
def running_broker(port=None):
    fetch_jars()
    with tempfile.TemporaryDirectory(prefix="streamprog-kafka-") as folder:
        started = Broker(Path(folder), port)
        try:
            started.start()
            yield started
        finally:
            started.kill()


@pytest.fixture(scope="session")
def own_broker():
    """A Broker that belongs to this test run, so that a test may restart it."""
    skip_without_tools()
    with running_broker() as started:
        yield started


@pytest.fixture(scope="session")
def broker(request):
    """The address of a running broker."""
    return os.environ.get("STREAMPROG_TEST_BROKER") or request.getfixturevalue("own_broker").address


def use_library(monkeypatch, name):
    monkeypatch.setenv("STREAMPROG_KAFKA__LIBRARY", name)


@pytest.fixture(params=LIBRARIES)
def library(request, monkeypatch):
    """Each client library in turn, for every config that is loaded."""
    use_library(monkeypatch, request.param)
    return request.param


def main():
    parser = argparse.ArgumentParser(description="Run a throwaway Kafka broker on loopback.")
    parser.add_argument("--port", type=int, default=9092)
    port = parser.parse_args().port
    if missing := missing_tools():
        sys.exit(f"A Kafka broker needs {' and '.join(missing)} on the PATH (Java 17 or later).")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), running_broker(port) as started:
        print(f"Kafka {VERSION} is on {started.address}; its log is {started.log}.")
        print("Ctrl-C stops it and deletes its data.", flush=True)
        started.process.wait()


if __name__ == "__main__":
    main()
