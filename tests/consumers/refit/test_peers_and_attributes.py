"""Refits and promotions keep what a unit's RUL owes to its peers and attributes."""

import numpy as np
import polars as pl
import pytest

import streamprog
from streamprog.consumers.refit.population import archived_readings
from streamprog.fitting.refit.full import full_refit, spec_of
from streamprog.formats.config.refit_config import RefitOptions
from streamprog.formats.config.spec import make_spec
from tests.support.cli import run_cli
from tests.support.refits import ARCHIVE
from tests.support.simulation import simulation
from tests.support.unit_a import model

ALONE = model({"mu": 0.0, "var_lambda": 0.01, "sigma2": 0.01, "sigma2_eps": 0.0}, threshold=50.0)
COMPARED = ALONE.replace(stage={"peers": "train", "peer_rules": {"centre": [0.0]}})


def trains(count, length, weather):
    """Of five units each, which wear slowly and share the weather."""
    draw = np.random.default_rng(0)
    own = draw.normal(draw.normal(0, 0.1, (count, 5)), 0.1, (length, count, 5)).cumsum(axis=0)
    shared = np.random.default_rng(1).normal(0, weather, (length, count, 1))
    times, train, box = np.indices(own.shape).reshape(3, -1)
    columns = {"time": times + 1.0, "y": (own + shared).ravel(), "train": train, "box": box}
    return pl.DataFrame(columns).select(
        "time", "y", unit=pl.format("{}/{}", "train", "box"), train=pl.format("T{}", "train")
    )


@pytest.mark.filterwarnings("ignore::streamprog.StreamprogWarning")
def test_the_weather_has_no_say_in_the_verdict_of_a_full_refit():
    choices = {"family": "adaptive-drift", "time_scale": "linear", "gate": False, "widen": False}
    spec = make_spec(choices, signals="y", threshold=50.0, peers="train")

    def gain(weather):
        readings = trains(4, 20, weather)
        fitted = streamprog.fit(readings, spec=spec)
        in_use = fitted.replace(parameters=fitted.parameters | {"mu": 0.2})
        decision = full_refit(in_use, readings, spec, RefitOptions(folds=2, min_lives=4))
        assert decision.passed
        return decision.figures["mean_gain"]

    assert gain(5.0) == pytest.approx(gain(0.0), rel=1e-3)


def test_a_full_refit_samples_whole_groups(tmp_path):
    with simulation(tmp_path, 0, COMPARED, f"[refit]\nmax_units = 10\n{ARCHIVE}") as kafka:
        group = kafka.deployment
        kafka.start_worker()
        group.publish(trains(6, 2, 1.0))
        kafka.settle()
        sample = archived_readings(group.config, group.cluster, COMPARED)
    assert sample.group_by("train").agg(pl.n_unique("unit"))["unit"].to_list() == [5, 5]


def test_a_full_refit_of_a_written_model_keeps_its_attributes():
    assert spec_of(ALONE.replace(attributes=["make"])).attributes == ("make",)


@pytest.mark.parametrize("labels", ["[]", '["train"]'])
@pytest.mark.parametrize("new", [COMPARED, ALONE.replace(attributes=["train"])])
def test_a_promotion_needs_its_labels_in_the_archive(new, labels, tmp_path):
    with simulation(tmp_path, 0, ALONE, f"labels = {labels}\n{ARCHIVE}", partitions=1) as kafka:
        kafka.start_worker()
        kafka.deployment.send(
            {"unit": "a", "time": 1, "values": {"y": 0}, "labels": {"train": "T"}}
        )
        kafka.settle()
        new.save(tmp_path / "new.json")
        result = run_cli("models", "promote", kafka.deployment.path, tmp_path / "new.json")
    is_refused = 'it reads "train", which the archive of partition 0 lacks' in result.err
    assert (is_refused, bool(result.code)) == (labels == "[]",) * 2
