import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import streamprog
from streamprog import Fleet, InputError
from streamprog.formats.stored.state_record import decode_states, encode_states
from tests.support.unit_a import DOCUMENT, READINGS, RUL, feed, fleet_with, model, quantiles

RULES = [{"name": "soon", "rul_below": 7.0}]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fleet.state"
    fleet_with(alerts=RULES).save(path)
    return path


def damaged(content, data):
    place = data.draw(st.integers(0, len(content) - 1))
    flipped = bytes([content[place] ^ data.draw(st.integers(1, 255))])
    endings = [b"", flipped + content[place + 1 :], content[place + 1 :], content[place:] + b"\n"]
    return content[:place] + data.draw(st.sampled_from(endings))


def test_a_loaded_fleet_goes_on_as_if_unbroken(saved):
    loaded, unbroken = Fleet.load(saved), fleet_with([*READINGS, (4, 4)], alerts=RULES)
    assert feed(loaded, [(4, 4)]) == []
    assert_frame_equal(loaded.estimates(), unbroken.estimates())
    assert_frame_equal(loaded.firing(), unbroken.firing())
    assert loaded.counts == unbroken.counts


def test_an_empty_fleet_is_saved_too(tmp_path):
    Fleet(model(), horizon=3.0).save(tmp_path / "empty")
    loaded = Fleet.load(tmp_path / "empty")
    assert (len(loaded), loaded.horizon) == (0, 3.0)


@settings(max_examples=200)
@given(st.data())
def test_a_damaged_checkpoint_is_refused(saved, data):
    copy = saved.with_name("damaged")
    copy.write_bytes(damaged(saved.read_bytes(), data))
    with pytest.raises(InputError):
        Fleet.load(copy)


@settings(max_examples=200)
@given(st.data())
def test_a_damaged_state_record_is_refused(saved, data):
    (record,) = encode_states(Fleet.load(saved).export())
    with pytest.raises(InputError):
        decode_states([record, damaged(record, data)])


def test_a_newer_format_is_refused_clearly(saved, tmp_path):
    (tmp_path / "state").write_bytes(saved.read_bytes().replace(b"format 1\n", b"format 999\n"))
    (tmp_path / "model.json").write_text(json.dumps(DOCUMENT | {"format": 999, "new": 1}))
    for load, name in ((Fleet.load, "state"), (streamprog.load, "model.json")):
        with pytest.raises(InputError, match=r"format 999.*Upgrade"):
            load(tmp_path / name)


def test_a_state_record_bears_a_format_that_the_first_release_refuses(saved):
    """That release would take a serviced unit for one that was not, having no flag for it."""
    (record,) = encode_states(Fleet.load(saved).export())
    assert record[:2] == b"\2\0"
    with pytest.raises(InputError, match=r"format 3.*Upgrade"):
        decode_states([b"\3" + record[1:]])


def test_a_model_file_may_have_a_bom_and_crlf_and_keeps_its_version(tmp_path):
    path = tmp_path / "model.json"
    path.write_text(json.dumps(DOCUMENT, indent=1), encoding="utf-8-sig", newline="\r\n")
    loaded = streamprog.load(path)
    loaded.save(path)
    assert streamprog.load(path).version == loaded.version
    assert quantiles(fleet_with(of=loaded)) == RUL


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"treshold": 3}, 'unknown key "treshold". Did you mean "threshold"'),
        ({"family": "adaptive_drift"}, 'Did you mean "adaptive-drift"'),
        ({"threshold": None}, '"threshold" is missing'),
        ({"threshold": [1, 2]}, '"threshold" has 2 values'),
        ({"signals": ["y", "z"]}, "reads one channel"),
        ({"signals": ["time"]}, "reserved"),
        ({"covariate": "temp"}, "takes no"),
        ({"parameters": DOCUMENT["parameters"] | {"sigma": 1}}, 'Did you mean "sigma2"'),
        ({"gate": {"scales": [1, 2]}}, "one value for each"),
        ({"running_when": "__import__('os')"}, "not one plain comparison"),
    ],
)
def test_a_fault_in_a_model_file_is_named(tmp_path, change, cause):
    (tmp_path / "model.json").write_text(json.dumps(DOCUMENT | change))
    with pytest.raises(InputError, match=f"model.json: .*{cause}"):
        streamprog.load(tmp_path / "model.json")
