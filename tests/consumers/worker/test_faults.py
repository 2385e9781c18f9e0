"""A short form of the fault run, and proof that it notices a broken guard."""

from contextlib import suppress

from streamprog.consumers.broker.failures import BrokerError
from streamprog.consumers.broker.producer import Transactions
from streamprog.consumers.worker.archiver import Archiver
from tests.support.simulation import FAULTS, fault_run

commit = Transactions.commit


def problems_under(kind, folder):
    return str(fault_run(folder, seed=1, faults=8, kinds=[kind], units=3)[1])


def test_faults_lose_nothing_and_double_nothing(tmp_path):
    run, problems = fault_run(tmp_path, seed=1, faults=40, units=6, refits=False)
    assert problems == []
    assert set(run.struck) == set(FAULTS)
    assert run.kafka.aborted_records and run.kafka.fenced_commits


def test_the_run_fails_once_an_evicted_worker_can_commit(tmp_path, monkeypatch):
    def unfenced(transactions, records, offsets, _identity):
        commit(transactions, records, offsets, None)

    monkeypatch.setattr(Transactions, "commit", unfenced)
    assert "rejections were doubled" in problems_under("freeze", tmp_path)


def test_the_run_fails_once_a_failed_commit_is_ignored(tmp_path, monkeypatch):
    def heedless(transactions, *arguments):
        with suppress(BrokerError):
            commit(transactions, *arguments)
        transactions._failed = False

    monkeypatch.setattr(Transactions, "commit", heedless)
    assert "rejections were lost" in problems_under("cut connection", tmp_path)


def test_the_run_fails_once_the_archive_is_not_refilled_after_a_crash(tmp_path, monkeypatch):
    monkeypatch.setattr(Archiver, "_fill", lambda self, *gap: self._store(*gap, []))
    assert "the archive of partition" in problems_under("kill", tmp_path)
