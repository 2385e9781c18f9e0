"""Avro, Protobuf and the schema registry. Their libraries load only once a config needs them."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from streamprog.errors import InputError

Read = Callable[[bytes], Any]
"""A payload to plain values. Raises Unreadable."""

DEEPEST = 100


def load(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{extra.title()} needs the package {error.name}. Install it with: "
            f"pip install 'streamprog[{extra}]'"
        ) from None


def codec(encoding: str) -> Any:
    """The module for "avro" or "protobuf"."""
    return load(f"{__name__}.{encoding}", encoding)
