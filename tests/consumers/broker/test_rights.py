"""A user with exactly the ACLs that the manual lists, and with each of them taken away."""

import re
from pathlib import Path

import pytest
from kafka.admin import (
    ACL,
    ACLOperation,
    ACLPermissionType,
    ACLResourcePatternType,
    ResourcePattern,
    ResourceType,
)

from streamprog.consumers.broker.topics import ensure_readings_topic, ensure_topics
from streamprog.errors import InputError
from tests.support.broker import LIMITED_USER, PASSWORD
from tests.support.cli import run_cli
from tests.support.refits import ARCHIVE
from tests.support.workers import Deployment, reading, wait_for

pytestmark = pytest.mark.xdist_group("broker")
MANUAL = Path(__file__).parents[3] / "docs" / "kafka.md"
RESOURCES = {
    "the readings topic": (ResourceType.TOPIC, ""),
    "the group": (ResourceType.GROUP, ""),
    "topics that start with `GROUP.`": (ResourceType.TOPIC, "."),
    "transactional ids that start with `GROUP.`": (ResourceType.TRANSACTIONAL_ID, "."),
}


def listed(command):
    """The rights and resources in the rows of the manual's table that name this command."""
    rows = re.findall(r"^\| (.+) \| ((?:[A-Z]\w+(?:, )?)+) \| (.+) \|$", MANUAL.read_text(), re.M)
    return [
        (right, resource)
        for commands, rights, resource in rows
        for right in rights.split(", ")
        if f"`{command}`" in commands and resource in RESOURCES
    ]


@pytest.fixture
def deployment(own_broker, library, tmp_path):
    """Its own clients have every right. Workers and commands get those of `limit`."""
    with Deployment(tmp_path, own_broker.address, settings=ARCHIVE) as made:
        ensure_readings_topic(made.cluster)
        login = f"""
            security_protocol = "SASL_SSL"
            sasl_mechanism = "PLAIN"
            sasl_plain_username = "{LIMITED_USER}"
            sasl_plain_password = "{PASSWORD}"
            ssl_cafile = "{own_broker.certificate}"
        """
        text = made.path.read_text().replace(own_broker.address, own_broker.secure_address)
        made.path.write_text(text.replace("[kafka.client]", f"[kafka.client]{login}"))
        yield made


def grant(deployment, rights):
    acls = []
    for right, resource in rights:
        kind, suffix = RESOURCES[resource]
        how = ACLResourcePatternType.PREFIXED if suffix else ACLResourcePatternType.LITERAL
        pattern = ResourcePattern(kind, deployment.folder.name + suffix, how)
        operation = ACLOperation[re.sub(r"\B(?=[A-Z])", "_", right).upper()]
        acls.append(ACL(f"User:{LIMITED_USER}", "*", operation, ACLPermissionType.ALLOW, pattern))
    assert not deployment.ask(lambda admin: admin.create_acls(acls))["failed"]
    for acl in acls:
        wait_for(lambda acl=acl: deployment.ask(lambda admin: admin.describe_acls(acl))[0])


def test_the_listed_rights_are_enough_for_each_command(deployment):
    grant(deployment, listed("run"))
    deployment.send(reading("a", 0, 0), reading("a", 1, 1))
    deployment.start()
    deployment.settle()
    assert run_cli("explain", deployment.path, "a").code == 0

    event = ("event", deployment.path, "a", "replaced", "--time", "2")
    refused = run_cli(*event)
    assert refused.code == 2
    assert f'lacks Write on topic "{deployment.topics.readings}"' in " ".join(refused.err.split())
    grant(deployment, {*listed("event")} - {*listed("run")})
    assert run_cli(*event).code == 0
    wait_for(lambda: deployment.estimates()["a"]["life"] == 2)


def test_publishing_takes_only_its_own_rights(deployment):
    grant(deployment, listed("publish"))
    table = deployment.folder / "wear.csv"
    table.write_text("unit,time,y\na,0,0\n")
    assert run_cli("publish", table, "--config", deployment.path).code == 0
    assert len(deployment.records(deployment.topics.readings)) == 1


@pytest.mark.cluster
@pytest.mark.parametrize("missing", listed("run"), ids=" on ".join)
def test_a_missing_right_is_named(deployment, missing):
    grant(deployment, [right for right in listed("run") if right != missing])
    deployment.send(reading("a", 0, 0))
    error = deployment.start().refusal()
    assert isinstance(error, InputError)
    assert re.search(rf"lacks (Describe, which comes with )?{missing[0]}\b", str(error))


def test_check_names_every_missing_right_at_once(deployment):
    def lacking():
        result = run_cli("check", deployment.path)
        assert result.code == (2 if "lacks" in result.out else 0), result.err
        found = re.findall(
            r"lacks ([\w, ]+) on (the group|the transactional|topic \S+)", result.out
        )
        return {(right, what.replace(deployment.folder.name, "G")) for right, what in found}

    grant(deployment, [("Read", "the readings topic"), ("Read", "topics that start with `GROUP.`")])
    assert lacking() >= {
        ("DescribeConfigs", 'topic "G".'),
        ("Create", 'topic "G.state".'),
        ("Read", "the group"),
        ("Write", "the transactional"),
    }
    ensure_topics(deployment.cluster)
    assert ("Write, DescribeConfigs", 'topic "G.alerts".') in lacking()
    grant(deployment, listed("run"))
    assert lacking() == set()
