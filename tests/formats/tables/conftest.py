import pytest

from streamprog.formats.tables.cells import limits


@pytest.fixture
def saved(tmp_path):
    """Save text or bytes, and give the path. In text, " / " stands for a line break."""

    def save(content, name="wear.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        if isinstance(content, str):
            content = (content.replace(" / ", "\n") + "\n").encode()
        path.write_bytes(content)
        return path

    return save


@pytest.fixture
def small_chunks(monkeypatch):
    """Make a small table take the route of a huge one."""
    monkeypatch.setattr(limits, "CHUNK_CHARACTERS", 3000)
    monkeypatch.setattr(limits, "CHUNK_CELLS", 600)
    monkeypatch.setattr(limits, "CELLS_SORTED_AT_ONCE", 2000)
    monkeypatch.setattr(limits, "BYTES_KEPT_IN_MEMORY", 0)
