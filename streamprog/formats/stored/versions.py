"""The check that every stored format makes of its version."""

from typing import Any

from streamprog.errors import InputError


def check_format(found: Any, newest: int, place: str) -> None:
    if type(found) is not int or found < 1:
        raise InputError(
            f"{place} has the format {found!r}, which is no version. One is written as 1, with no "
            "quotes and no point."
        )
    if found > newest:
        raise InputError(
            f"{place} has format {found}, and this streamprog reads up to format {newest}. "
            "Upgrade streamprog."
        )
