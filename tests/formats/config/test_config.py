import json

import pytest

from streamprog.errors import InputError
from streamprog.formats.config.config import load_config
from streamprog.formats.ready import ready_folder
from tests.support.workers import UNIT_A_MODEL

EXAMPLE = """
model = "model.json"
horizon = 500.0

[kafka]
bootstrap_servers = "127.0.0.1:9092"
topic = "readings"
group = "bearings"
[kafka.client]

[http]
port = 9108

[[alerts]]
name = "replace-soon"
quantile = 0.05
rul_below = 200.0
for_readings = 3
severity = "warning"
"""


def load(tmp_path, text=EXAMPLE, **environment):
    (tmp_path / "config.toml").write_text(text)
    return load_config(tmp_path / "config.toml", environment)


def test_the_example_makes_a_fleet_and_names_its_topics(tmp_path):
    (tmp_path / "model.json").write_text(json.dumps(UNIT_A_MODEL))
    config = load(tmp_path)
    fleet = config.make_fleet(config.load_model())
    assert (fleet.name, fleet.horizon, fleet.rules[0].name) == ("bearings", 500.0, "replace-soon")
    assert config.kafka.topics[:3] == ("readings", "bearings.estimates", "bearings.alerts")


@pytest.mark.parametrize("name", ["train-bearings", "turbofans"])
def test_the_ready_configs_load(name):
    config = load_config(ready_folder("consumers") / f"{name}.toml", {})
    assert config.fleet_name == name
    assert config.alerts


def test_paths_count_from_the_config_and_not_from_where_we_stand(tmp_path, monkeypatch):
    (tmp_path / "site").mkdir()
    text = 'model = "../m.json"\n[kafka.client]\nssl_cafile = "ca.pem"\n[archive]\npath = "old"'
    (tmp_path / "site" / "config.toml").write_text(text)
    (tmp_path / "m.json").write_text(json.dumps(UNIT_A_MODEL))
    monkeypatch.chdir(tmp_path)
    config = load_config("site/config.toml", {})
    monkeypatch.chdir("/")
    assert list(config.load_model().signals) == ["y"]
    assert config.client_settings()["ssl_cafile"] == str(tmp_path / "site" / "ca.pem")
    assert config.archive.path == str(tmp_path / "site" / "old")
    assert config.source.is_file()


def test_the_environment_overrides_any_key(tmp_path):
    config = load(
        tmp_path,
        EXAMPLE + '[message.signals]\ndBn = "a"',
        STREAMPROG_HORIZON="250",
        STREAMPROG_LABELS='["train", "depot"]',
        STREAMPROG_KAFKA__GROUP="2024",
        STREAMPROG_KAFKA__BOOTSTRAP_SERVERS="[::1]:9092,b:9093",
        STREAMPROG_ALERTS__0__RUL_BELOW="50",
        STREAMPROG_MESSAGE__SIGNALS__DBN="shock.n",
        STREAMPROG_LIMITS__UNITS_PER_WORKER="7",
        STREAMPROG_PORT="tcp://set-by-kubernetes:80",
    )
    assert (config.horizon, config.labels) == (250.0, ("train", "depot"))
    assert (config.kafka.group, config.kafka.bootstrap_servers) == (
        "2024",
        ("[::1]:9092", "b:9093"),
    )
    assert (config.alerts[0].rul_below, config.limits.units_per_worker) == (50.0, 7)
    assert config.message.signals == {"dBn": ("shock", "n")}


@pytest.mark.parametrize("secret", ["0123", "[1, 2]", "true", 'a"b\\c'])
def test_a_secret_stays_as_typed_and_is_never_shown(tmp_path, secret):
    config = load(tmp_path, STREAMPROG_KAFKA__CLIENT__SASL_PLAIN_PASSWORD=secret)
    assert config.client_settings() == {"sasl_plain_password": secret}
    assert "sasl_plain_password" not in repr(config)


@pytest.mark.parametrize(
    ("variable", "words"),
    [
        ("STREAMPROG_KAFAK__TOPIC", 'Did you mean "kafka"'),
        ("STREAMPROG_KAFKA__TOPICS", 'STREAMPROG_KAFKA__TOPICS: unknown key "kafka.topics"'),
        ("STREAMPROG_ALERTS__3__NAME", 'no "3" there'),
        ("STREAMPROG_HORIZON__X", 'no "X" there'),
        ("STREAMPROG_HTTP__PORT", "with STREAMPROG_HTTP__PORT"),
        ("STREAMPROG_HTTP__TOKEN", "token"),
        ("STREAMPROG_KAFKA__CLIENT", "client"),
    ],
)
def test_a_wrong_variable_is_named(tmp_path, variable, words):
    with pytest.raises(InputError, match=words):
        load(tmp_path, **{variable: "two words"})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("horizen = 5", 'Did you mean "horizon"'),
        ("horizon = -1", "greater than 0"),
        ("format = 2", "Upgrade"),
        ('running_when = "speed"', "one plain comparison"),
        ('[kafka]\ngroup = "my group"', "letters, digits"),
        ('[kafka]\nbootstrap_servers = "SSL://user:hunter2@b:9092"', "no scheme"),
        ('[message]\nunit = "a..b"', "write a path"),
        ('[message]\nunit = ""', "is empty"),
        ('[message]\nsignal = "name"', "or neither"),
        ('[message]\ntimezone = "../Mars"', "not a time zone"),
        ('[message.events]\nSWAP = "replace"', 'Did you mean "replaced"'),
        ('[[alerts]]\nname = "a"\non = "failure"\n' * 2, "two alert rules"),
    ],
)
def test_a_bad_config_names_the_file_and_the_remedy(tmp_path, text, words):
    with pytest.raises(InputError, match=words) as caught:
        load(tmp_path, text)
    assert "config.toml" in str(caught.value)
    assert "hunter2" not in str(caught.value)


def test_a_missing_model_is_explained(tmp_path):
    with pytest.raises(InputError, match="streamprog fit"):
        load(tmp_path).load_model()
    with pytest.raises(InputError, match="names no model"):
        load(tmp_path, "").load_model()


@pytest.mark.parametrize(
    ("text", "signal", "words"),
    [
        ('labels = [""]', "y", "name of a column"),
        ('labels = ["^.*$"]', "y", "name of a column"),
        ("", "*", "name of a column"),
        (f'[[alerts]]\nname = "a"\nrul_below = 1\nfor_readings = {"9" * 400}', "y", "for_readings"),
    ],
    ids=["empty label", "pattern as label", "pattern as signal", "huge count"],
)
def test_what_a_fleet_cannot_hold_is_refused(tmp_path, text, signal, words):
    (tmp_path / "model.json").write_text(json.dumps(UNIT_A_MODEL | {"signals": [signal]}))
    with pytest.raises(InputError, match=words):
        config = load(tmp_path, f'model = "model.json"\n{text}')
        config.make_fleet(config.load_model())


def test_a_path_too_long_for_the_system_is_a_missing_model(tmp_path):
    config = load(tmp_path, f'model = "{"x" * 5000}"')
    assert config.model_if_any() is None
    with pytest.raises(InputError, match="no model file"):
        config.load_model()
