"""Kafka as it is run in production, on three brokers, and as it was in versions 2.7 and 2.8."""

import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.support.broker import (
    CLUSTER_ID,
    COMMON_SETTINGS,
    QUICK_TIMERS,
    JavaServer,
    fetch_jars,
    free_ports,
    java,
    run,
)
from tests.support.relay import Relay

QUICK_FAILOVER = (
    QUICK_TIMERS
    + """\
broker.session.timeout.ms=3000
broker.heartbeat.interval.ms=500
replica.lag.time.max.ms=5000
"""
)
_NODE = """\
process.roles=broker,controller
node.id={number}
controller.quorum.voters={voters}
listeners=PLAINTEXT://{address},RELAYED://127.0.0.1:{behind_relay},CONTROLLER://{controller}
advertised.listeners=PLAINTEXT://{address},RELAYED://{relay}
controller.listener.names=CONTROLLER
listener.security.protocol.map=CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,RELAYED:PLAINTEXT
log.dirs={folder}/data-{number}
"""
_OLD_BROKER = """\
broker.id=1
zookeeper.connect={zookeeper}
listeners=PLAINTEXT://{address}
log.dirs={folder}/data
"""
_ZOOKEEPER = """\
dataDir={folder}/zookeeper
clientPort={port}
clientPortAddress=127.0.0.1
admin.enableServer=false
"""


class Brokers:
    """Three nodes that are each broker and controller, with Kafka's default timers and `more`.

    A client that starts from `relayed_address` reaches every node through its relay.
    """

    def __init__(self, folder, more):
        ports = free_ports(9)
        places = [f"127.0.0.1:{port}" for port in ports]
        addresses, controllers = places[:3], places[3:6]
        self.relays = [Relay(port) for port in ports[6:]]
        self.relayed_address = ",".join(relay.address for relay in self.relays)
        voters = ",".join(f"{number}@{place}" for number, place in enumerate(controllers))
        self.address = ",".join(addresses)
        self.nodes = []
        """By node id."""
        for number, (address, controller) in enumerate(zip(addresses, controllers, strict=True)):
            settings = folder / f"{number}.properties"
            settings.write_text(
                _NODE.format(
                    number=number, voters=voters, address=address, controller=controller,
                    behind_relay=ports[6 + number], relay=self.relays[number].address,
                    folder=folder,
                )
                + COMMON_SETTINGS.format(copies=3, in_sync=2)
                + more
            )  # fmt: skip
            run(*java("kafka.tools.StorageTool", "format", "-t", CLUSTER_ID, "-c", settings))
            command = java("kafka.Kafka", settings, heap="384m")
            self.nodes.append(JavaServer(command, folder / f"{number}.log"))


@contextmanager
def three_brokers(more=""):
    fetch_jars()
    with tempfile.TemporaryDirectory(prefix="streamprog-kafka-") as folder, ExitStack() as stack:
        brokers = Brokers(Path(folder), more)
        for node, relay in zip(brokers.nodes, brokers.relays, strict=True):
            stack.callback(relay.close)
            stack.callback(node.kill)
            node.launch()
        for node in brokers.nodes:
            node.wait_until_started()
        yield brokers


@contextmanager
def old_broker(version, more=""):
    """The address of a broker with ZooKeeper. `more` is added to its settings."""
    fetch_jars(version)
    with tempfile.TemporaryDirectory(prefix="streamprog-kafka-") as name, ExitStack() as stack:
        folder, (keeper, port) = Path(name), free_ports(2)
        address = f"127.0.0.1:{port}"
        broker = _OLD_BROKER.format(zookeeper=f"127.0.0.1:{keeper}", address=address, folder=folder)
        broker += COMMON_SETTINGS.format(copies=1, in_sync=1) + QUICK_TIMERS + more
        zookeeper = _ZOOKEEPER.format(folder=folder, port=keeper)
        for main, text, started in (
            ("org.apache.zookeeper.server.ZooKeeperServerMain", zookeeper, "binding to port"),
            ("kafka.Kafka", broker, "[KafkaServer id=1] started"),
        ):
            settings = folder / f"{main}.properties"
            settings.write_text(text)
            command = java(main, settings, version=version, heap="384m")
            server = JavaServer(command, folder / f"{main}.log", started)
            stack.callback(server.kill)
            server.start()
        yield address
