"""A short form of the fault run, and proof that it notices a broken guard."""

import pytest

from streamprog.consumers.broker.producer import Transactions
from streamprog.consumers.worker.archiver import Archiver
from tests.support.simulation import FAULTS, fault_run

SEED, COUNT, UNITS = 1, 40, 6


def test_faults_lose_nothing_and_double_nothing(tmp_path):
    run, problems = fault_run(tmp_path, SEED, COUNT, UNITS)
    assert problems == []
    assert set(run.struck) == set(FAULTS)
    assert run.kafka.aborted_records and run.kafka.fenced_commits


def commit_without_proof_of_ownership(patch):
    commit = Transactions.commit
    patch.setattr(Transactions, "commit", lambda self, *given: commit(self, *given[:2], None))


def never_refill_the_archive(patch):
    patch.setattr(Archiver, "_fill", lambda self, *gap: self._store(*gap, []))


@pytest.mark.parametrize("sabotage", [commit_without_proof_of_ownership, never_refill_the_archive])
def test_the_run_fails_once_a_guard_is_broken(tmp_path, monkeypatch, sabotage):
    sabotage(monkeypatch)
    assert fault_run(tmp_path, SEED, COUNT, UNITS)[1]
