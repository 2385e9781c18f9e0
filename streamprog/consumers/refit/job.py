"""The refit job. It keeps no local state, so it may be killed, or run twice, at any time."""

import logging
import math
import time
from concurrent.futures import wait
from threading import Event
from typing import Literal

from streamprog import __version__
from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.failures import BrokerError, in_background
from streamprog.consumers.broker.topics import ensure_topics
from streamprog.consumers.history.partition_history import require_archive
from streamprog.consumers.refit.population import archived_readings, stored_lives
from streamprog.consumers.registry.promotion import promote
from streamprog.consumers.registry.registry import Registry
from streamprog.consumers.registry.version_log import RefitTrigger, Version, VersionLog
from streamprog.consumers.stopping import on_stop_signal, showing_failure
from streamprog.engine.model import Model
from streamprog.errors import InputError
from streamprog.fitting.refit.full import full_refit, spec_of
from streamprog.fitting.refit.gate import Decision, Kind
from streamprog.fitting.refit.refit import quick_refit, recent_lives, too_few
from streamprog.formats.config.config import Config
from streamprog.formats.config.refit_config import RefitOptions
from streamprog.formats.config.spec import Spec, load_spec
from streamprog.serving.process_metrics import ProcessMetrics
from streamprog.serving.progress import Task

log = logging.getLogger(__name__)

Outcome = Literal["promoted", "held", "refused", "skipped", "failed"]
_TASKS: dict[Kind, Task] = {"quick": "quick_refit", "full": "full_refit"}
_UNUSED_VERSIONS_KEPT = 100
_SECONDS_BETWEEN_POLLS = 1.0
_SECONDS_TO_FINISH = 5.0


class RefitJob:
    def __init__(self, config: Config) -> None:
        self._config, self._file_model = config, config.load_model()
        self._registry = Registry(config)
        self.metrics = ProcessMetrics(config.fleet_name or "")
        self.metrics.set("refit_interval_seconds", config.refit.every_seconds)
        self.metrics.set("last_refit_timestamp_seconds", time.time())
        self.metrics.set("broker_up", 0)
        self._failing: set[Kind] = set()
        self._kinds = [
            kind for kind in _TASKS if kind == "quick" or config.refit.full_every_seconds
        ]
        for kind in self._kinds:
            self.metrics.add("refits", 0, kind=kind, outcome="failed")
            self.metrics.progress.waiting(_TASKS[kind], None, "")
        self.ready = False
        if config.refit.full_every_seconds:
            require_archive(config)

    def close(self) -> None:
        wait([in_background(self._registry.close)], _SECONDS_TO_FINISH)

    def run_until_signalled(self, url: str) -> None:
        """SIGTERM does not wait for a refit to end, since nothing is lost by dropping one."""
        log.info("started", extra={"group": self._config.kafka.group, "url": url})
        stopping = Event()
        with on_stop_signal(stopping.set):
            running = in_background(lambda: self.run(stopping))
            running.add_done_callback(lambda _: stopping.set())
            stopping.wait()
        if wait([running], _SECONDS_TO_FINISH).done:
            running.result()
        log.info("stopped")

    def run(self, stopping: Event) -> None:
        """Refit whenever one is due, until `stopping` is set."""
        with showing_failure(self.metrics.progress, self._config.http, stopping):
            self._run(stopping)

    def _run(self, stopping: Event) -> None:
        while not stopping.is_set():
            try:
                self._refit_if_due()
                for kind in {*self._kinds} - self._failing:
                    self.metrics.progress.made(_TASKS[kind])
            except BrokerError as error:
                log.warning("%s. Trying again.", str(error).rstrip("."))
                self.metrics.progress.all_failed(error)
                self.ready = False
            self.metrics.set("broker_up", self.ready)
            stopping.wait(_SECONDS_BETWEEN_POLLS if self.ready else 5 * _SECONDS_BETWEEN_POLLS)

    def once(self, kind: Kind) -> tuple[Outcome, str]:
        """Refit now. Returns the outcome, and a sentence that explains it."""
        self._connect()
        began, version_log = time.monotonic(), self._registry.version_log
        sequence, in_use = len(version_log.promotions), self._registry.promoted()
        self.metrics.progress.doing(f"making a {kind} refit")
        decision = self._decide(kind, in_use)
        outcome, explanation = self._act(decision, in_use, sequence)
        self._finish(kind, outcome, explanation)
        self.metrics.set("refit_duration_seconds", time.monotonic() - began)
        return outcome, explanation

    def _connect(self) -> None:
        self.metrics.progress.doing("reading the models topic")
        if not self.ready:
            with Cluster(self._config) as cluster:
                ensure_topics(cluster)
        self._registry.begin_with(self._file_model)
        self.ready = True

    def _refit_if_due(self) -> None:
        self._connect()
        if kind := due(self._registry.version_log, self._config.refit, time.time()):
            try:
                outcome, explanation = self.once(kind)
                log.info("%s", explanation, extra={"kind": kind, "outcome": outcome})
            except BrokerError:
                raise
            # A refit that failed on today's data or storage must not keep the next from running.
            except Exception as error:
                expected = isinstance(error, InputError | OSError)
                log.error("the %s refit failed: %s", kind, error, exc_info=not expected)
                self._finish(kind, "failed", error)
        version_log = self._registry.version_log
        self.metrics.set("promotion_suspended", version_log.suspended)
        self.metrics.set("model_promoted_timestamp_seconds", version_log.promotions[-1].at)

    def _decide(self, kind: Kind, in_use: Model) -> Decision:
        config, options = self._config, self._config.refit
        with Cluster(config) as cluster:
            lives = stored_lives(cluster, in_use)
            if kind == "quick":
                return quick_refit(in_use, lives, options)
            require_archive(config)
            spec, readings = self._spec(in_use), archived_readings(config, cluster, in_use)
        lives = lives[~lives.of_units(options.exclude)]
        lives = lives[~lives.corrupt(in_use)]
        recent = lives if too_few(lives, options) else recent_lives(in_use, lives, options)
        keys = recent.table if len(recent) < len(lives) else None
        # The gate must replay the model in use just as the workers run it.
        return full_refit(in_use.replace(**self._overrides()), readings, spec, options, keys)

    def _spec(self, in_use: Model) -> Spec:
        named = self._config.refit.spec
        beside = self._config.resolve(named or "")
        spec = load_spec(beside if beside.is_file() else named) if named else spec_of(in_use)
        return spec.replace(**self._overrides())

    def _overrides(self) -> dict[str, str]:
        given = {"origin": self._config.origin, "running_when": self._config.running_when}
        return {key: value for key, value in given.items() if value is not None}

    def _act(self, decision: Decision, in_use: Model, sequence: int) -> tuple[Outcome, str]:
        if decision.candidate is None:
            return "failed" if decision.failed else "skipped", str(decision)
        self._registry.add(_version(decision, decision.candidate, in_use))
        if not decision.passed:
            return "refused", str(decision)
        by_hand = f"`streamprog models promote CONFIG {decision.candidate.version}`"
        if self._registry.version_log.suspended:
            return "held", f"{decision} A rollback has suspended promotion; {by_hand} resumes it."
        if not self._config.refit.promote:
            return "held", f"{decision} It awaits {by_hand}."
        try:
            promote(self._config, self._registry, decision.candidate, "automatic", sequence)
        except InputError as error:
            return "held", f"{decision} But {error}"
        return "promoted", f"{decision} It is promoted."

    def _finish(self, kind: Kind, outcome: Outcome, explanation: object) -> None:
        if outcome == "failed":
            self._failing.add(kind)
            self.metrics.progress.failed(_TASKS[kind], None, explanation)
        done = RefitTrigger(what=kind, version=self._registry.promoted().version)
        self._registry.write(self._registry.record(done))
        self._registry.discard_unused(_UNUSED_VERSIONS_KEPT)
        self.metrics.add("refits", kind=kind, outcome=outcome)
        if outcome != "failed":
            self._failing.discard(kind)
            self.metrics.set("last_refit_timestamp_seconds", time.time())


def due(version_log: VersionLog, options: RefitOptions, now: float) -> Kind | None:
    """Drift since the last refit, under the version in use, brings a quick one forward."""
    refits = {what: entry.at for what, entry in version_log.latest.items() if what != "drift"}
    waited = now - max(refits.values(), default=-math.inf)
    since_full = now - refits.get("full", version_log.promotions[0].at)
    if since_full >= (options.full_every_seconds or math.inf):
        return "full"
    last = next(reversed(version_log.latest.values()), None)
    drifted = last and (last.what, last.version) == ("drift", version_log.promotions[-1].version)
    interval = min(options.every_seconds, options.soonest_seconds if drifted else math.inf)
    return "quick" if waited >= interval else None


def _version(decision: Decision, candidate: Model, in_use: Model) -> Version:
    return Version(
        version=candidate.version,
        model=candidate.to_dict(),
        kind=decision.kind,
        parent=in_use.version,
        passed=decision.passed,
        reason=decision.reason,
        figures=decision.figures,
        streamprog=__version__,
    )
