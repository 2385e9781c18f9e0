"""An untidy feed with an operator at work beside it, and what must hold once it is through."""

import json
import math
import random
import warnings
from collections import Counter
from contextlib import closing
from functools import partial

import polars as pl

import streamprog
from streamprog.consumers.admin.requests import send_import, send_rebuilds
from streamprog.consumers.admin.undo import send_forget, send_withdrawal
from streamprog.consumers.history.partition_history import open_archive
from streamprog.consumers.history.placement import Placement
from streamprog.consumers.refit.job import RefitJob
from streamprog.consumers.registry.promotion import promote
from streamprog.consumers.registry.registry import Registry
from streamprog.readings.frame import OFFSET
from tests.support import untidy
from tests.support.refits import ARCHIVE

# Out of reach: a failure that one model latched would outlast a change to another.
MODEL = untidy.MODEL.replace(threshold=150.0)
SETTINGS = f"""\
alerts = [{{ name = "soon", rul_below = 140.0 }}, {{ name = "failed", on = "failure" }}]
[refit]
min_lives = 4
folds = 2
{ARCHIVE}"""
_COMPARED = ("life", "time", "age", "status", "level", "rul_p05", "rul_p50", "held", "readings")
_CLOCKS = ("usage", "usage and dates", "calendar")


class Scenario:
    """`steps` are lists of messages to send, and functions to call until they do not raise."""

    def __init__(self, deployment, seed, units=18, refits=True):
        self._deployment, self._config = deployment, deployment.config
        draw = random.Random(seed)
        feeds = [
            [
                m | {"unit": f"{clock} {m['unit']}"}
                for m in untidy.untidy_fleet(units // 3, seed, clock)
            ]
            for clock in _CLOCKS
        ]
        feeds += [_tidy(f"tidy {number}", draw) for number in range(units // 3)]
        imported, mistaken, reborn = (
            _tidy(name, draw) for name in ("imported", "mistaken", "reborn")
        )
        self._truth = [m for feed in (*feeds, imported, mistaken, reborn) for m in feed]
        self._unreadable, self.refits = set(), Counter()
        past = pl.DataFrame(map(untidy.as_row, imported[:12]), infer_schema_length=None)
        slip = {"unit": "mistaken", "time": 5.5, "event": "retired"}
        feeds += [
            [partial(send_import, self._config, past, "murmur2"), *imported[12:]],
            [*mistaken[:5], slip, *mistaken[5:], partial(self._withdraw, slip)],
            [*_tidy("reborn", draw)[:15], partial(self._forget, "reborn"), *reborn],
            [*_tidy("gone", draw), partial(self._forget, "gone")],
            [self.promote if n % 2 or not refits else self.refit for n in range(1, units // 3 + 1)],
        ]
        turns = [feed for feed in feeds for _ in feed]
        draw.shuffle(turns)
        self.steps = [self._step(feed.pop(0), draw) for feed in turns]

    def problems(self):
        """Call once the workers are idle."""
        deployment = self._deployment
        with warnings.catch_warnings(action="ignore"):
            run = streamprog.replay(
                self._truth,
                deployment.promoted(),
                config=deployment.path,
                order="arrival",
                last=True,
            )
        checks = (self._estimates, self._alerts, self._lives, self._rejections, self._archive)
        return [problem for check in checks for problem in check(run)]

    def refit(self):
        with closing(RefitJob(self._config)) as job:
            self.refits[job.once("quick")[0]] += 1

    def rebuild(self):
        """Of the tidy units, whose results it cannot change."""
        known = Placement(self._deployment.cluster).first_seen
        send_rebuilds(self._config, [unit for unit in known if unit.startswith("tidy")])

    def promote(self):
        """A model with other noise, for which every state must be rebuilt."""
        with Registry(self._config) as registry:
            registry.begin_with(MODEL)
            in_use, sequence = registry.promoted(), len(registry.version_log.promotions)
            model = in_use.replace(parameters=in_use.parameters | {"sigma2_eps": 0.01 * sequence})
            promote(self._config, registry, model, "manual", sequence)
        return model.version

    def _step(self, message, draw):
        """The engine drops a repeated reading, and most transactions hold no alert.

        So unreadable messages go with most, and show any transaction that is lost or doubled.
        """
        if callable(message):
            return message
        if draw.random() < 0.25:
            return [message]
        self._unreadable.add(payload := b"%d?" % len(self._unreadable))
        return draw.sample([message, (message["unit"].encode(), payload)], 2)

    def _withdraw(self, slip):
        send_withdrawal(self._config, slip["unit"], slip["event"], None)

    def _forget(self, unit):
        send_forget(self._config, unit)

    def _estimates(self, run):
        live = self._deployment.estimates()
        for row in run.fleet.estimates(details=True).iter_rows(named=True):
            record = live.pop(row["unit"], {})
            for name in (*_COMPARED, "model"):
                found, expected = record.get(name), None if row[name] == math.inf else row[name]
                if found != expected:
                    yield f"{row['unit']}: {name} is {found}, not {expected}"
        yield from (f"{unit} should have no estimate" for unit in live)

    def _alerts(self, run):
        """When a rebuild or a new model takes hold decides some alerts, but none may be doubled."""
        heard, firing = self._deployment.alerts(), {}
        for alert in heard:
            key, is_firing = (alert["unit"], alert["rule"]), alert["state"] == "firing"
            if firing.pop(key, None) != (None if is_firing else alert["id"]):
                yield f"this alert is out of turn: {alert}"
            if is_firing:
                firing[key] = alert["id"]
        failed = {unit for unit, rule in firing if rule == "failed"}
        if failed != {*run.fleet.firing().filter(rule="failed")["unit"]}:
            yield f"the failure alerts fire for {sorted(failed)}"
        if any(unit == "gone" for unit, _ in firing):
            yield "a forgotten unit's alert fires"

        def of_tidy_units(alerts):
            chosen = (a for a in alerts if a["unit"].startswith("tidy") and a["rule"] == "failed")
            return Counter((alert["id"], alert["state"]) for alert in chosen)

        if of_tidy_units(heard) != of_tidy_units(run.alerts.to_dicts()):
            yield "the tidy units' alerts are not those of the replay"

    def _lives(self, run):
        found = self._deployment.finished_lives()
        lives = dict(run.fleet.estimates().select("unit", "life").iter_rows())
        if stray := [life[:2] for life in found if life.life >= lives.get(life.unit, 0)]:
            yield f"these lives should not be finished: {stray}"
        for unit in [unit for unit in lives if unit.startswith("tidy") or unit == "imported"]:
            if sum(life.unit == unit for life in found) != lives[unit] - 1:
                yield f"{unit} lacks a finished life"
        if "gone" in Placement(self._deployment.cluster).first_seen:
            yield "a forgotten unit is still known"

    def _rejections(self, _):
        rejected = Counter(record["text"].encode() for record in self._deployment.rejected())
        if lost := self._unreadable - rejected.keys():
            yield f"these rejections were lost: {sorted(lost)}"
        if doubled := rejected - Counter(self._unreadable):
            yield f"these rejections were doubled: {sorted(doubled)}"

    def _archive(self, _):
        deployment, expected = self._deployment, {}
        for record in deployment.records(deployment.topics.readings):
            if record.value not in self._unreadable:
                message, rows = json.loads(record.value), expected.setdefault(record.partition, [])
                if message.get("control") == "forget":
                    rows[:] = [row for row in rows if row[0] != message["unit"]]
                rows.append((message.get("unit"), record.offset))
        archive = open_archive(self._config, deployment.cluster)
        for number, rows in expected.items():
            found = archive.read(number).select("unit", OFFSET).rows()
            if found != rows:
                differing = sorted({*found} ^ {*rows}, key=str)[:5]
                yield f"the archive of partition {number} differs in {differing}"


def _tidy(unit, draw):
    messages, wear = [], 0.0
    for time in range(1, 31):
        wear += draw.gauss(1.0, 0.1)
        message = {"unit": unit, "time": float(time)}
        if event := {9: "failed", 10: "replaced", 19: "failed", 21: "cleared", 27: "failed"}.get(
            time
        ):
            messages.append(message | {"event": event})
            wear *= event != "replaced"
        else:
            messages.append(message | {"values": {"y": round(wear, 3), "speed": 9.0}})
    return messages
