"""Why a message is set aside."""

from typing import Any

from pydantic_core import from_json


class Unreadable(Exception):
    """`kind` is one of a few fixed words, for counting; `reason` is for a person."""

    def __init__(self, kind: str, reason: str) -> None:
        super().__init__(reason)
        self.kind, self.reason = kind, reason


def parsed(payload: bytes) -> Any:
    try:
        return from_json(payload)
    except ValueError as error:
        remedy = "Send one JSON object, in UTF-8, or set encoding in [message]."
        raise Unreadable("not_json", f"it is not JSON ({error}). {remedy}") from None


def brief(error: BaseException) -> str:
    """A library's error, in text that is safe to write."""
    text = f"{type(error).__name__}: {error}".removesuffix(": ")[:200].rstrip(".")
    return text.encode(errors="replace").decode()
