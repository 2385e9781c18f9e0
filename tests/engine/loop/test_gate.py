import numpy as np
import pytest

from streamprog import Fleet
from streamprog.readings.history import History
from streamprog.signals.gate import learn_gate
from tests.support.unit_a import counted, estimate, feed, fleet_with, model, two_channel_model

SLOW = {"mu": 0.1, "sigma2": 1e-4}
STEADY = [(time, 0.1 * time) for time in range(21)]


def gated(readings, alerts=()):
    return fleet_with(readings, model(SLOW, gate=True), alerts)


@pytest.mark.parametrize("burst", [[(21, 6.0)], [(20.5, 6.0), (21, 5.0)], [(21, 99.0)]])
def test_a_short_burst_pages_nobody(burst):
    fleet = gated(STEADY, [{"name": "soon", "quantile": 0.5, "rul_below": 20}])
    assert feed(fleet, burst) == []
    assert estimate(fleet)["held"] == len(burst)
    assert feed(fleet, [(22, 2.2), (23, 2.3)]) == []
    assert estimate(fleet)["rul_p50"] == pytest.approx(77, abs=0.1)
    assert counted(fleet) == {"accepted": 23, "outlier": len(burst)}


def test_a_real_jump_is_accepted_whole_at_the_third_reading():
    jump = [(21, 6.1), (22, 6.2), (23, 6.3)]
    fleet, ungated = gated(STEADY + jump), fleet_with(STEADY + jump, model(SLOW))
    assert counted(fleet) == {"accepted": 24}
    assert fleet["a"].log_likelihood == ungated["a"].log_likelihood


def test_a_runaway_is_never_thrown_away():
    fleet = gated(STEADY + [(20 + step, 2 + 0.2 * 1.6**step) for step in range(1, 12)])
    assert (fleet["a"].status, fleet.counts["outlier"]) == ("failed", 0)


def test_a_held_reading_can_raise_an_alert_and_an_event_releases_it():
    fleet = gated(STEADY, [{"name": "jumped", "on": "held"}])
    assert [event.state for event in feed(fleet, [(21, 9.0)])] == ["firing"]
    assert [event.state for event in fleet.event("a", 21, "failed")] == ["resolved"]
    assert (estimate(fleet)["level"], counted(fleet)) == (9.0, {"accepted": 22})


def test_only_the_spiking_signal_of_a_reading_is_dropped():
    times = np.arange(1.0, 15.0)
    spiked, holed = 0.5 * times, 0.5 * times
    spiked[10], holed[10] = 40.0, np.nan
    with_gate, without = Fleet(two_channel_model(gate=True)), Fleet(two_channel_model())
    with_gate.update("a", times, {"y": times, "z": spiked})
    without.update("a", times, {"y": times, "z": holed})
    assert with_gate["a"].posterior() == without["a"].posterior()


@pytest.mark.parametrize("noise", [0.0, 0.3, 3.0])
def test_a_learnt_gate_spares_honest_noise_and_catches_spikes(noise):
    generator, times = np.random.default_rng(1), np.arange(200.0)
    paths = np.cumsum(generator.normal(1, 0.1, (50, 200)), 1) + generator.normal(
        0, noise, (50, 200)
    )
    gate = learn_gate([History("u", times, path[:, None]) for path in paths])
    fleet = Fleet(model(gate=gate, threshold=1e6))
    paths[::5, 100] += 1 + 12 * max(noise, 0.1)  # a step of the drift, and 12 deviations
    fleet.update(np.repeat(np.arange(50), 200), np.tile(times, 50), {"y": paths.ravel()})
    assert fleet.counts["outlier"] == 10


def test_a_constant_signal_is_left_ungated():
    assert learn_gate([History("u", np.arange(30.0), np.ones((30, 1)))])["scales"] == [None]
