import pytest

from streamprog import InputError
from streamprog.consumers.refit.job import due
from streamprog.consumers.registry.version_log import Promotion, RefitTrigger, VersionLog
from streamprog.formats.config.refit_config import RefitOptions
from streamprog.formats.messages.records import write_record


def log_of(*entries):
    version_log = VersionLog()
    for entry in entries:
        version_log.take(entry.key(), write_record(**entry.model_dump()), "the topic")
    return version_log


def promotions(*steps):
    return [Promotion(sequence=n, version=v, how=how, at=0) for n, (v, how) in enumerate(steps)]


def test_of_two_promotions_for_one_place_the_first_stands():
    first, winner = promotions(("a", "initial"), ("b", "rollback"))
    loser = Promotion(sequence=1, version="c", how="automatic")
    version_log = log_of(first, winner, loser)
    assert (version_log.promoted.version, version_log.suspended) == ("b", True)
    assert winner.key() != loser.key()


def test_one_rollback_after_another_goes_further_back():
    steps = [("a", "initial"), ("b", "automatic"), ("c", "automatic"), ("b", "rollback")]
    steps += [("b", "manual"), ("a", "rollback")]
    found = [log_of(*promotions(*steps[:count])).previous() for count in range(1, 7)]
    assert found == [None, "a", "b", "a", "a", None]


@pytest.mark.parametrize(
    ("triggers", "now", "expected"),
    [
        ([], 0, "quick"),
        ([("quick", "a")], 999, None),
        ([("quick", "a")], 1000, "quick"),
        ([("quick", "a"), ("drift", "a")], 59, None),
        ([("quick", "a"), ("drift", "a")], 60, "quick"),
        ([("quick", "a"), ("drift", "older")], 60, None),
        ([("quick", "a"), ("drift", "a"), ("quick", "a")], 60, None),
        ([("quick", "a")], 5000, "full"),
    ],
)
def test_when_a_refit_is_due(triggers, now, expected):
    entries = [RefitTrigger(what=what, version=version, at=0) for what, version in triggers]
    version_log = log_of(*promotions(("a", "initial")), *entries)
    assert (
        due(version_log, RefitOptions(every_seconds=1000, full_every_seconds=5000), now) == expected
    )


def test_a_newer_format_is_refused():
    with pytest.raises(InputError, match="Upgrade"):
        VersionLog().take("version/a", b'{"format": 2}', "the topic")
