"""What the names and words of columns of quality, failure and order status say."""

import re

Words = set[str | None]
Test = tuple[str, str]
"""An operator and a constant that keep the right rows."""

_GOOD = re.compile(r"good.*|ok|valid|gut|gültig|pass(ed)?|normal")
_BAD = re.compile(r"(bad|uncertain|invalid|questionable|suspect|stale|schlecht|ungültig).*")
_FAULTY = re.compile(r"(sensor|comm)?.?(err(or)?|fault|fail(ed|ure)?)|nok|not ok|offline")
YES, _NO = {"1", "1.0", "true", "yes", "y", "x"}, {"0", "0.0", "false", "no", "n"}
_QUALITY = re.compile(
    r".*(quality|qualität|validity|statuscode)(code|flag)?|(is)?(valid|good|ok)|q|qc"
)
_FAILURE = re.compile(
    r".*(fail(ed|ure|s)?|broken|breakdown|ausfall)(flag|label|event|status)?|fault|eol"
)
_CANCELLED = re.compile(r".*(cancel|stornier|void|reject|withdrawn|abort|annul).*|can|cncl|dlfl")
_PENDING = re.compile(
    r"plan(ned)?|geplant|sched(uled)?|open|offen|draft|pending|requested|created|released|approved|"
    r"deferred|postponed|on.?hold|not .*|waiting.*|w?appr|wsch|wmatl|crtd|rel"
)
_DONE = re.compile(r"comp(lete.*)?|done|closed?|finished|erledigt|abgeschlossen|teco|clsd")
_OUTCOME = re.compile(r"label|target|class|outcome|status|state")
"""Such a flag marks failures only if it is set on nothing but a unit's last row."""
_STATUS = re.compile(r".*(status|state|zustand)")


def key_of(name: str) -> str:
    """A header, or a path's last step, without case and punctuation."""
    return re.sub(r"[\W_]", "", name.rpartition(".")[2].casefold() or name)


def may_be_a_status(name: str, first_cells: list[str]) -> bool:
    if any(pattern.fullmatch(key_of(name)) for pattern in (_QUALITY, _FAILURE, _STATUS, _OUTCOME)):
        return True
    words = {cell.lower() for cell in first_cells}
    return "192" in words or any(_GOOD.fullmatch(w) or _BAD.fullmatch(w) for w in words)


def bad_quality(name: str, values: Words) -> tuple[str, list[Test]] | None:
    """A word that marks a reading as bad."""
    words = sorted(filter(None, values))
    is_named = _QUALITY.fullmatch(key_of(name))
    good = [word for word in words if _GOOD.fullmatch(word.lower())]
    bad = [word for word in words if _BAD.fullmatch(word.lower())]
    if (good and not _STATUS.fullmatch(key_of(name))) or is_named:
        bad += [word for word in words if _FAULTY.fullmatch(word.lower())]
    tests = [("==", good[0])] if len(good) == 1 and None not in values else [("!=", w) for w in bad]
    tests = [("==", '""')] if values == {None, *bad} else tests
    codes = [int(word) for word in words if word.isdecimal() and len(word) < 11]
    if 192 in codes and len(codes) == len(words) and max(codes) < 256:
        # OPC's codes: bad from 0, uncertain from 64, good from 192.
        is_opc = is_named or all(code % 4 == 0 and code % 64 < 32 for code in codes)
        bad, tests = [str(code) for code in codes if code < 192 and is_opc], [(">=", "192")]
    elif is_named and 0 in codes and max(codes) >= 2**30:
        # In OPC UA, 0 is good, and the two highest bits mark the rest.
        bad, tests = [str(max(codes))], [("<", str(2**30))]
    elif key_of(name) == "validity" and 1 in codes:
        bad, tests = [str(code) for code in codes if code != 1], [("==", "1")]
    elif is_named and len(words) == 2 and sorted(w.lower() in YES for w in words) == [False, True]:
        no, yes = sorted(words, key=lambda word: word.lower() in YES)
        if no.lower() in _NO:
            bad, tests = [no], [("==", yes)]
    return (bad[0], tests) if bad else None


def failure_mark(name: str, values: Words, *, ends_lives: bool) -> str | None:
    """The word that marks a failure, if the column is such a flag."""
    is_named = _FAILURE.fullmatch(key_of(name)) or (ends_lives and _OUTCOME.fullmatch(key_of(name)))
    words = [word for word in filter(None, values) if word.lower() not in _NO]
    return min(words) if is_named and words and {*map(str.lower, words)} <= YES else None


def not_carried_out(name: str, values: Words) -> list[str]:
    """The words that say that a work order was cancelled, or is still to come."""
    words, key = sorted(filter(None, values)), key_of(name)
    # Elsewhere "planned" is a kind of maintenance, as opposed to "unplanned".
    is_status = _STATUS.fullmatch(key) or any(_DONE.fullmatch(word.lower()) for word in words)
    return [
        word
        for word in words
        if (_CANCELLED.fullmatch(word.lower()) and (is_status or len(word.split()) < 3))
        or (is_status and _PENDING.fullmatch(word.lower()))
        or (_CANCELLED.fullmatch(key) and word.lower() in YES)
        or (_DONE.fullmatch(key) and word.lower() in _NO)
    ]
