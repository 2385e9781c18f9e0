"""A short form of the fault run, and proof that it notices a broken guard."""

from streamprog.consumers.worker.archiver import Archiver
from tests.support.simulation import FAULTS, fault_run

SHORT = {"seed": 1, "faults": 40, "units": 6, "refits": False}


def test_faults_lose_nothing_and_double_nothing(tmp_path):
    run, problems = fault_run(tmp_path, **SHORT)
    assert problems == []
    assert set(run.struck) == set(FAULTS)
    assert run.kafka.aborted_records and run.kafka.fenced_commits


def test_the_run_fails_once_the_archive_is_not_refilled_after_a_crash(tmp_path, monkeypatch):
    monkeypatch.setattr(Archiver, "_fill", lambda self, *gap: self._store(*gap, []))
    assert fault_run(tmp_path, **SHORT)[1]
