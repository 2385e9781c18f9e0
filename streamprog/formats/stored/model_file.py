"""Model files: JSON, with the keys of `engine.model_document`."""

import json
import os
from typing import Any

from streamprog.engine.model import Model
from streamprog.engine.model_document import MODEL_FORMAT
from streamprog.errors import InputError
from streamprog.formats.atomic import write_atomically
from streamprog.formats.documents import read_json
from streamprog.formats.stored.versions import check_format


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model file.

    >>> import streamprog
    >>> model = streamprog.guess(signal="wear", new_level=0, threshold=10, life=(60, 150))
    >>> model.save("model.json")
    >>> streamprog.load("model.json").signals
    ('wear',)
    """
    return model_of(read_json(path), str(path))


def model_of(document: Any, place: str) -> Model:
    if not isinstance(document, dict) or "format" not in document:
        raise InputError(
            f'{place} is no model: one is a JSON object with "format": {MODEL_FORMAT}. '
            "`streamprog fit` makes one."
        )
    check_format(document["format"], MODEL_FORMAT, place)
    try:
        return Model(document)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def dumps(model: Model) -> str:
    return json.dumps(model.to_dict(), indent=1, ensure_ascii=False, allow_nan=False) + "\n"


def save(model: Model, path: str | os.PathLike[str]) -> None:
    with write_atomically(path) as file:
        file.write(dumps(model).encode())
