import polars as pl
from hypothesis import given
from hypothesis import strategies as st

from streamprog.serving.snapshot import Change, EstimateTable

STEPS = st.tuples(
    st.sampled_from(["update", "retire", "load", "unload", "look"]),
    st.integers(0, 1),
    st.sets(st.sampled_from("abcd")),
)


def estimates(units, level):
    frame = pl.DataFrame({"unit": list(units)}, {"unit": pl.String})
    return frame.with_columns(status=pl.lit("degrading"), level=pl.lit(float(level)))


@given(st.lists(STEPS, max_size=12))
def test_the_snapshot_is_the_same_whenever_changes_are_merged(steps):
    table, expected, owned = EstimateTable([]), {}, set()
    for level, (step, partition, units) in enumerate(steps):
        if step in ("load", "unload"):
            expected = {unit: at for unit, at in expected.items() if at[0] != partition}
            owned = owned | {partition} if step == "load" else owned - {partition}
        if step in ("update", "load"):
            whole = True if step == "load" else None
            table.record(Change(partition, owned=whole, estimates=estimates(units, level)))
            expected |= dict.fromkeys(units, (partition, level))
        elif step == "retire":
            table.record(Change(partition, gone=list(units)))
            expected = {unit: at for unit, at in expected.items() if unit not in units}
        elif step == "unload":
            table.record(Change(partition, owned=False))
        else:
            table.snapshot()
    snapshot = table.snapshot()
    rows = sorted(snapshot.units.select("unit", "level").iter_rows())
    assert rows == sorted((unit, level) for unit, (_, level) in expected.items())
    assert snapshot.partitions == owned


def test_changes_do_not_pile_up_when_nobody_looks():
    table, frame = EstimateTable([]), estimates(map(str, range(1000)), 0)
    for _ in range(200):
        table.record(Change(estimates=frame))
    assert len(table._pending) < 50


def test_a_snapshot_does_not_change_under_its_reader():
    table = EstimateTable([])
    alert = {"unit": "a", "rule": "soon", "severity": "info", "state": "firing"}
    table.record(Change(estimates=estimates("a", 1), alerts=[alert]))
    before = table.snapshot()
    table.record(Change(gone=["a"], alerts=[alert | {"state": "resolved"}]))
    assert (table.snapshot().units.height, table.snapshot().alerting) == (0, [])
    assert (before.units.height, before.alerting) == (1, ["a"])
