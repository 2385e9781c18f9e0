import numpy as np
import polars as pl
import pytest

from streamprog.engine.state.names import Names, encoded


@pytest.mark.parametrize("column", [list, pl.Series])
@pytest.mark.parametrize("stem", ["u", "轴承 ", "a\0b", "x" * 200])
def test_slots_are_those_of_a_dictionary_as_the_table_grows(column, stem):
    generator, table, expected = np.random.default_rng(0), Names(), {}
    for size in (1, 31, 33, 4096, 10_000):
        names = [f"{stem}{number}" for number in generator.integers(8000, size=size)]
        known = [expected.get(name, -1) for name in names]
        assert table.slots_of(encoded(column(names)), add=False).tolist() == known
        slots = table.slots_of(encoded(column(names)), add=True)
        assert slots.tolist() == [expected.setdefault(name, len(expected)) for name in names]
        assert table.at(slots) == names
    assert [table.slot_of(name.encode()) for name in expected] == list(range(len(expected)))
