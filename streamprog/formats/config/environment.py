"""Environment variables that override a config: STREAMPROG_KAFKA__TOPIC is `topic` in `[kafka]`."""

import re
import tomllib
from collections.abc import Collection, Mapping
from typing import Any

from streamprog.errors import InputError
from streamprog.validation import nearest

PREFIX = "STREAMPROG_"
_SECRETS = ("password", "token", "secret")
_CREDENTIALS = (*_SECRETS, "key", "user", "account", "_id", "project", "profile")
_FLAG_OR_NUMBER = re.compile(r"true|false|-?(0|[1-9]\d{0,17})(\.\d+)?", re.IGNORECASE)


def override(
    document: dict[str, Any], environment: Mapping[str, str], keys: Collection[str]
) -> list[str]:
    """Change `document`, whose top level may have `keys`, and name the variables that did it."""
    used = []
    for variable, text in sorted(environment.items()):
        if not variable.startswith(PREFIX):
            continue
        steps = variable.removeprefix(PREFIX).split("__")
        if steps[0].lower() in keys:
            _assign(document, steps, _value(variable, text), variable)
            used.append(variable)
        # Kubernetes sets STREAMPROG_PORT and the like for a service of that name: not ours.
        elif len(steps) > 1:
            raise InputError(f"{variable} names no table of a config. {nearest(steps[0], keys)}")
    return used


def _value(variable: str, text: str) -> Any:
    """Text, which the schema turns into a number where it wants one, or a TOML list or table."""
    # No schema knows a storage driver's options, and to a driver the text "false" is true.
    option = variable.lower().partition("__storage_options__")[2]
    if option and _FLAG_OR_NUMBER.fullmatch(text) and not any(w in option for w in _CREDENTIALS):
        return tomllib.loads(f"value = {text.lower()}")["value"]
    if not text.startswith(("[", "{")) or any(word in variable.lower() for word in _SECRETS):
        return text
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text  # Such as the address [::1]:9092.


def _assign(parent: Any, steps: list[str], value: Any, variable: str) -> None:
    key = _key(parent, steps[0], variable)
    if len(steps) == 1:
        parent[key] = value
    else:
        child = parent[key] if isinstance(key, int) else parent.setdefault(key, {})
        _assign(child, steps[1:], value, variable)


def _key(parent: Any, step: str, variable: str) -> str | int:
    if isinstance(parent, dict):
        # The names of signals keep their case.
        known: dict[str, str] = {key.lower(): key for key in parent}
        return known.get(step.lower(), step.lower() if step.isupper() else step)
    if isinstance(parent, list) and step.isdecimal() and int(step) < len(parent):
        return int(step)
    raise InputError(
        f'{variable}: the config has no "{step}" there. Separate keys by two underscores and '
        f"count a list's entries from 0, as in {PREFIX}ALERTS__0__RUL_BELOW."
    )
