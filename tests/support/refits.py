"""Deployments that refit, and the fresh replay that they are held to."""

import json
import math

from streamprog.consumers.history.partition_history import open_archive
from streamprog.consumers.registry.registry import Registry
from streamprog.formats.messages.records import read_life
from tests.support.cli import run_cli
from tests.support.workers import Deployment, wait_for

ARCHIVE = '[archive]\npath = "archive"\nflush_seconds = 0.5\n'
_COMPARED = ("life", "time", "status", "level", "rul_p05", "rul_p50", "rul_p95", "p_fail", "model")


class Refitted(Deployment):
    def cli(self, *words):
        """The command must succeed. CONFIG stands for the config's path."""
        result = run_cli(*(self.path if word == "CONFIG" else word for word in words))
        assert result.code == 0, result.err
        return result

    def version_log(self):
        with Registry(self.config) as registry:
            return registry.version_log

    def promoted(self):
        with Registry(self.config) as registry:
            return registry.promoted()

    def finished_lives(self):
        latest = {record.key: record.value for record in self.records(self.topics.lives)}
        return [read_life(value) for value in latest.values() if value]

    def wait_until_idle(self):
        """Until every partition has the promoted model, and no reading or rebuild is left."""
        self.settle()
        model = self.promoted()
        wait_for(
            lambda: (
                self.check_workers()
                or all(self._has_settled(s, model) for s in self.stored().values())
            ),
            f"the workers to settle on {model.version}",
        )

    def is_idle(self):
        """Whether all that was sent is applied under the promoted model, and archived."""
        model, stored = self.promoted(), self.stored()
        ends = self.cluster.end_offsets(self.topics.readings, stored)
        archive = self.config.archive and open_archive(self.config, self.cluster)
        return all(
            self._has_settled(state, model)
            and state.checkpoint.offset == ends[number]
            and not (archive and archive.gaps(number, ends[number]))
            for number, state in stored.items()
        )

    def _has_settled(self, stored, model):
        saved = stored.checkpoint
        if not saved or saved.notes or not (saved.published or "").startswith(model.version):
            return False
        fleet = self.config.make_fleet(model)
        if stored.records:
            fleet.restore(stored.states())
        return not (self.config.archive and fleet.marked())

    def assert_equals_replay(self, readings):
        """Gives the fleet of that replay, under the promoted model, and what it caused."""
        self.wait_until_idle()
        fleet = self.config.make_fleet(self.promoted())
        applied, live = fleet.apply(readings), self.estimates()
        assert sorted(live) == sorted(fleet.units)
        for row in fleet.estimates(details=True).iter_rows(named=True):
            for name in _COMPARED:
                found, expected = live[row["unit"]][name], row[name]
                same = found == expected or (found is None and expected == math.inf)
                close = same or (
                    isinstance(found, float) and math.isclose(found, expected, rel_tol=1e-6)
                )
                assert close, f"{name}: {json.dumps(live[row['unit']])}, not {row}"
        return fleet, applied

    def firing(self):
        """The (unit, rule) pairs that fire now. Each must have fired and resolved in turn."""
        firing = {}
        for alert in self.alerts():
            key = (alert["unit"], alert["rule"])
            if alert["state"] == "firing":
                assert key not in firing, alert
                firing[key] = alert["id"]
            else:
                assert firing.pop(key) == alert["id"], alert
        return set(firing)
