import re
import subprocess
import tomllib

import polars as pl
import pytest
import typer.main
import yaml

from streamprog.cli.main import build_app
from streamprog.formats.config.config import load_config
from streamprog.serving.process_metrics import COUNTERS, GAUGES
from tests.support.monitoring import DEPLOY, shipped
from tests.support.serving import Served, fetch, program, wear

DOCS = DEPLOY.parent / "docs"


def run(name, *arguments):
    done = subprocess.run([program(name), *arguments], capture_output=True, text=True, cwd=DEPLOY)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def alert_rules():
    groups = shipped("prometheus/rules.yml")["groups"]
    return [rule for group in groups for rule in group["rules"] if "alert" in rule]


@pytest.fixture(scope="module")
def exported():
    """The name of every metric that some process can export."""
    with Served(view={"live": False}, life_limit=8.0) as served:
        served.feed(wear("a", 3).with_columns(timestamp=86_400 * pl.col("time")))
        served.api("plan")
        names = re.findall(r"^# TYPE (streamprog_\w+)", fetch(f"{served.url}/metrics").text, re.M)
    names += [f"streamprog_{name}_total" for name in COUNTERS]
    names += [f"streamprog_{name}" for name in GAUGES]
    return set(names)


def test_promtool_accepts_the_config_and_the_rules_pass_their_tests():
    run("promtool", "check", "config", "prometheus/prometheus.yml")
    run("promtool", "test", "rules", "prometheus/rules.test.yml")


def test_every_alert_has_a_test_and_a_runbook():
    tests = shipped("prometheus/rules.test.yml")["tests"]
    fired = {c["alertname"] for test in tests for c in test["alert_rule_test"] if c["exp_alerts"]}
    for rule in alert_rules():
        assert rule["alert"] in fired
        assert rule["annotations"]["runbook"]
        assert f"`{rule['alert']}`" in (DOCS / "metrics.md").read_text()


@pytest.mark.parametrize("file", ["prometheus/rules.yml", "grafana/dashboards/streamprog.json"])
def test_queries_name_only_metrics_that_exist(exported, file):
    assert set(re.findall(r"streamprog_\w+", (DEPLOY / file).read_text())) <= exported


def test_the_reference_lists_exactly_the_metrics_that_exist(exported):
    assert set(re.findall(r"streamprog_\w+", (DOCS / "metrics.md").read_text())) == exported


@pytest.mark.parametrize(
    ("labels", "receiver"),
    [
        (["alertname=StreamprogUnitFailed", "unit=a"], "maintenance"),
        (["alertname=StreamprogSensorSilent", "unit=a"], "platform"),
        (["alertname=StreamprogLagging"], "platform"),
    ],
)
def test_alerts_reach_those_who_can_act(labels, receiver):
    config = "--config.file=alertmanager/alertmanager.yml"
    assert run("amtool", "config", "routes", "test", config, *labels).strip() == receiver


def test_containers_run_commands_that_exist():
    services = shipped("compose.yaml")["services"].values()
    lines = [service["command"] for service in services if "build" in service]
    for role in ("worker", "refit", "serve"):
        deployment = next(yaml.safe_load_all((DEPLOY / f"kubernetes/{role}.yaml").read_text()))
        lines.append(deployment["spec"]["template"]["spec"]["containers"][0]["args"])
    commands = typer.main.get_command(build_app()).commands
    for name, *arguments in lines:
        commands[name].make_context(name, arguments)


def test_the_deployments_configs_load():
    service = shipped("compose.yaml")["services"]["worker"]
    config = load_config(DEPLOY / service["volumes"][1].split(":")[0], service["environment"])
    assert config.kafka.bootstrap_servers == ("kafka:19092",)
    jobs = shipped("prometheus/prometheus.yml")["scrape_configs"]
    targets = [name for job in jobs for c in job.get("static_configs", ()) for name in c["targets"]]
    assert {target.split(":")[0] for target in targets} <= {*config.http.allowed_hosts}
    assert load_config(DEPLOY / "kubernetes/config.toml").archive


def test_compose_publishes_on_loopback_only():
    services = shipped("compose.yaml")["services"].values()
    ports = [port for service in services for port in service.get("ports", ())]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}


def test_the_operator_gets_the_same_rules():
    resource = shipped("kubernetes/prometheus-rule.yaml")
    assert resource["spec"] == shipped("prometheus/rules.yml"), "run `make prometheus-rule`"
    assert resource["metadata"] == shipped("kubernetes/pod-monitor.yaml")["metadata"]


def test_no_rule_mixes_the_fleets_of_two_namespaces():
    groupings = re.findall(r"(?:by|on) \((.*?)\)", (DEPLOY / "prometheus/rules.yml").read_text())
    assert [labels for labels in groupings if "namespace" not in labels] == []


def test_the_image_is_built_from_files_and_extras_that_exist():
    text = (DEPLOY / "Dockerfile").read_text()
    copied = {
        name for line in re.findall(r"^COPY ([^-].*) \S+$", text, re.M) for name in line.split()
    }
    assert copied == set(re.findall(r"!(.+)", (DEPLOY / "Dockerfile.dockerignore").read_text()))
    project = tomllib.loads((DEPLOY.parent / "pyproject.toml").read_text())["project"]
    extras = {name for names in re.findall(r"EXTRAS=(\S+)", text) for name in names.split(",")}
    assert "confluent" in extras <= project["optional-dependencies"].keys()
