"""A small fleet behind a real server, and ways to ask it things."""

import json
import shutil
import urllib.error
import urllib.request
from contextlib import ExitStack
from typing import NamedTuple
from urllib.parse import urlencode

import polars as pl
import pytest
from prometheus_client.parser import text_string_to_metric_families

from streamprog.engine.fleet import Fleet
from streamprog.engine.model import Model
from streamprog.formats.config.http_options import HttpOptions
from streamprog.serving.server import Server
from streamprog.serving.view import FleetView, UnitHistory
from tests.support.workers import UNIT_A_MODEL, reading

HOSTILE = '<img src=x onerror=alert(1)>"'
SOON = {"name": "soon", "quantile": 0.05, "rul_below": 3.0}


def program(name):
    return shutil.which(name) or pytest.skip(f"this test needs {name} on the PATH")


class Answer(NamedTuple):
    status: int
    text: str
    headers: object

    def json(self):
        return json.loads(self.text, parse_constant=pytest.fail)


def fetch(url, query=None, headers=None, method="GET"):
    address = f"{url}?{urlencode(query)}" if query else url
    request = urllib.request.Request(address, headers=headers or {}, method=method)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        response = opener.open(request, timeout=120)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return Answer(response.status, response.read().decode("utf-8-sig"), response.headers)


def wear(unit, level, **columns):
    """Readings of a unit that wears by 1 a step from 0 to `level`. It fails at 10."""
    steps = [float(step) for step in range(level + 1)]
    constants = {name: pl.lit(value) for name, value in columns.items()}
    return pl.DataFrame({"unit": unit, "time": steps, "y": steps}).with_columns(**constants)


def wearing(unit, steps):
    """Messages of a labelled unit whose level is its time."""
    return [reading(unit, step, step) | {"labels": {"depot": "north"}} for step in steps]


def event(unit, time, kind):
    return pl.DataFrame({"unit": [unit], "time": [float(time)], "event": [kind]})


class Served(ExitStack):
    """A fleet that is fed by hand, as a replay would feed it."""

    def __init__(self, model=UNIT_A_MODEL, rules=(SOON,), *, http=None, view=None, **options):
        super().__init__()
        self.fleet = Fleet(Model(model), rules, **{"name": "pumps", "horizon": 5.0} | options)
        self.readings = pl.DataFrame(schema={"unit": pl.String})
        self.options = HttpOptions(**{"port": 0} | (http or {}))
        self.view = FleetView(self.fleet, self.options, **{"history": self._history} | (view or {}))
        self.start()

    def start(self, port=None):
        options = self.options.model_copy(update={"port": port or self.options.port})
        self.server = self.enter_context(Server(options, self.view))
        self.url = self.server.url

    def feed(self, *frames):
        readings = pl.concat(frames, how="diagonal_relaxed")
        self.readings = pl.concat([self.readings, readings], how="diagonal_relaxed")
        alerts = self.fleet.apply(readings).alerts
        self.view.update(self.fleet, self.fleet.take_changed(), alerts)

    def api(self, path, **query):
        return fetch(f"{self.url}/api/v1/{path}", query)

    def series(self, name, *labels):
        """The values of `streamprog_NAME`, by these labels."""
        families = text_string_to_metric_families(fetch(f"{self.url}/metrics").text)
        samples = [s for f in families for s in f.samples if s.name == f"streamprog_{name}"]
        keys = [tuple(sample.labels.get(label) for label in labels) for sample in samples]
        assert len({tuple(s.labels.items()) for s in samples}) == len(samples), "a series repeats"
        return {k[0] if len(k) == 1 else k: s.value for k, s in zip(keys, samples, strict=True)}

    def total(self, name):
        return self.series(name)[()]

    def _history(self, unit):
        return UnitHistory(self.fleet.blank(), self.readings.filter(unit=unit))
