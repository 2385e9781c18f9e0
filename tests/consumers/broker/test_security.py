"""SASL, TLS, mutual TLS and OAuth, and the client settings that a config may give."""

import sys

import pytest

from streamprog.consumers.broker.cluster import Cluster
from streamprog.errors import InputError
from streamprog.formats.config.config import load_config
from tests.support.broker import PASSWORD, USER, free_ports, use_library
from tests.support.oauth import token, token_endpoint
from tests.support.workers import Deployment, reading, wait_for

pytestmark = pytest.mark.xdist_group("broker")
PASSWORD_VARIABLE = "STREAMPROG_KAFKA__CLIENT__SASL_PLAIN_PASSWORD"
SCRAM = f"""
security_protocol = "SASL_SSL"
sasl_mechanism = "SCRAM-SHA-512"
sasl_plain_username = "{USER}"
"""


@pytest.fixture
def secured(own_broker, library, tmp_path, monkeypatch):
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    client = f'{SCRAM}ssl_cafile = "{own_broker.certificate}"'
    with Deployment(tmp_path, own_broker.secure_address, client=client) as deployment:
        yield deployment


def test_a_worker_runs_over_tls_logs_no_secret_and_stops_cleanly(secured):
    worker = secured.spawn("--verbose")
    secured.send(*(reading("a", t, t) for t in range(4)))
    secured.settle()
    assert worker.end() == 0
    assert secured.estimates()["a"]["rul_p50"] == pytest.approx(6.995, rel=5e-3)
    lines = worker.lines()
    assert lines[-1]["message"] == "stopped"
    assert any(line.get("source", "").startswith("kafka") for line in lines)
    assert PASSWORD not in worker.log.read_text()


def test_a_wrong_password_is_named_and_not_shown(secured, monkeypatch):
    monkeypatch.setenv(PASSWORD_VARIABLE, "not-the-password")
    error = secured.start().refusal()
    assert isinstance(error, InputError)
    assert "refused the credentials" in str(error)
    assert "not-the-password" not in str(error)


def test_an_unknown_authority_is_refused(own_broker, library, tmp_path, monkeypatch):
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    with Deployment(tmp_path, own_broker.secure_address, client=SCRAM) as deployment:
        assert "not trusted" in str(deployment.start().refusal())


def test_mutual_tls_works_and_a_missing_certificate_is_named(own_broker, library, tmp_path):
    tls = f'security_protocol = "SSL"\nssl_cafile = "{own_broker.certificate}"\n'
    with Deployment(tmp_path, own_broker.mutual_address, client=tls) as deployment:
        assert "Give ssl_certfile" in str(deployment.start().refusal())
    tls += f'ssl_certfile = "{own_broker.certificate}"\nssl_keyfile = "{own_broker.key}"'
    with Deployment(tmp_path, own_broker.mutual_address, client=tls) as deployment:
        deployment.send(reading("a", 0, 0))
        deployment.start()
        deployment.settle()


def with_oauth(own_broker, tmp_path, **keys):
    client = 'security_protocol = "SASL_SSL"\nsasl_mechanism = "OAUTHBEARER"\n'
    client += f'ssl_cafile = "{own_broker.certificate}"\n'
    client += "".join(f'sasl_oauth_{key} = "{value}"\n' for key, value in keys.items())
    return Deployment(tmp_path, own_broker.secure_address, client=client)


def test_a_worker_outlives_its_oauth_token(own_broker, library, tmp_path):
    with token_endpoint(seconds=10) as (url, granted):
        keys = {"token_url": url, "client_id": USER, "scope": "kafka", "extensions": "pool=a"}
        with with_oauth(own_broker, tmp_path, client_secret="wrong", **keys) as deployment:
            assert "answers 401" in str(deployment.start().refusal())
        with with_oauth(own_broker, tmp_path, client_secret=PASSWORD, **keys) as deployment:
            deployment.start().wait_until_ready()
            wait_for(lambda: len(granted) >= 3, "the first token to expire")
            deployment.send(reading("a", 0, 0))
            deployment.settle()
    assert granted[0] == {"grant_type": ["client_credentials"], "scope": ["kafka"]}


def test_a_token_is_read_from_a_file_and_a_stale_one_is_refused(own_broker, library, tmp_path):
    file = tmp_path / "token"
    file.write_text(token() + "\n")
    with with_oauth(own_broker, tmp_path, token_file=file) as deployment:
        assert deployment.cluster.brokers() == 1
        file.write_text("not.a.token")
        assert "refused the credentials" in str(deployment.start().refusal())


def connect(tmp_path, client):
    path = tmp_path / "config.toml"
    kafka = f'bootstrap_servers = "127.0.0.1:{free_ports(1)[0]}"\ngroup = "g"'
    path.write_text(f"[kafka]\n{kafka}\n[kafka.client]\n{client}")
    Cluster(load_config(path)).layouts(["readings"])


@pytest.mark.parametrize(
    ("client", "words"),
    [
        ('isolation_level = "read_uncommitted"', "streamprog's to set"),
        ('"session.timeout.ms" = 5', 'Did you mean "session_timeout_ms"'),
        ('session_timeout_ms = "soon"', "whole number"),
        ('sasl_plain_password = "hunter2"', "would be ignored"),
        (SCRAM, PASSWORD_VARIABLE),
        ('security_protocol = "SASL_SSL"\nsasl_mechanism = "OAUTHBEARER"', "token_url. is missing"),
        ('security_protocol = "SASL_SSL"\nsasl_mechanism = "GSSAPI"', r"streamprog\[kerberos\]"),
        ('security_protocol = "TLS"', "must be one of"),
        ('security_protocol = "SSL"\nssl_cafile = "absent.pem"', "no file at"),
        ('security_protocol = "SSL"\nssl_cafile = "config.toml"', "must be PEM"),
    ],
)
def test_bad_client_settings_are_refused_with_the_remedy(tmp_path, monkeypatch, client, words):
    use_library(monkeypatch, "kafka-python")
    monkeypatch.setitem(sys.modules, "gssapi", None)
    with pytest.raises(InputError, match=words) as caught:
        connect(tmp_path, client)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("client", "words"),
    [
        ('"isolation.level" = "read_uncommitted"', "streamprog's to set"),
        ('"session.timeout.ms" = 5', 'as "session_timeout_ms"'),
        ('"no.such.key" = "hunter2"', "no.such.key"),
        ("metrics_num_samples = 3", "unknown key"),
        ('security_protocol = "SSL"\nssl_cafile = "config.toml"', "ssl.ca.location"),
    ],
)
def test_bad_settings_for_librdkafka_are_refused(tmp_path, monkeypatch, client, words):
    use_library(monkeypatch, "confluent-kafka")
    with pytest.raises(InputError, match=words) as caught:
        connect(tmp_path, client)
    assert "hunter2" not in str(caught.value)
