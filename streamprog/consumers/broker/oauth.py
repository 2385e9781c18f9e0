"""Bearer tokens for SASL OAUTHBEARER: from an OAuth 2 token endpoint, or from a file."""

import base64
import json
import time
from collections.abc import Mapping
from functools import cache
from http.client import HTTPException
from pathlib import Path
from threading import Lock
from typing import Any, NamedTuple
from urllib.error import HTTPError
from urllib.parse import quote_plus, urlencode
from urllib.request import Request, urlopen

from streamprog.consumers.broker.failures import BrokerError
from streamprog.errors import InputError

OAUTH_KEYS = tuple(
    f"sasl_oauth_{name}"
    for name in ("token_url", "client_id", "client_secret", "scope", "token_file", "extensions")
)
_SECONDS_TO_ANSWER = 10.0
_ASSUMED_LIFETIME_SECONDS = 300.0


class Token(NamedTuple):
    text: str
    expires: float
    """Seconds since 1970."""


class TokenSource:
    def __init__(
        self, url: str, client: str, secret: str, scope: str, file: str, extensions: str
    ) -> None:
        self._url, self._scope, self._file = url, scope, file
        self._credentials = f"{quote_plus(client)}:{quote_plus(secret)}".encode()
        pairs = (pair.partition("=") for pair in extensions.split(",") if pair.strip())
        self.extensions = {key.strip(): value.strip() for key, _, value in pairs}
        self._token, self._renew_at = Token("", 0.0), 0.0
        self._lock = Lock()

    def get(self) -> Token:
        if self._file:
            return self._read()
        with self._lock:
            if (now := time.time()) >= self._renew_at:
                try:
                    self._token = self._fetch()
                    self._renew_at = (now + self._token.expires) / 2
                except BrokerError:
                    # An outage of the endpoint does no harm while the last token holds.
                    if time.time() >= self._token.expires:
                        raise
                    self._renew_at = min(time.time() + _SECONDS_TO_ANSWER, self._token.expires)
            return self._token

    def _read(self) -> Token:
        """Each time, since whatever wrote the file also renews it."""
        try:
            text = Path(self._file).read_text("ascii").strip()
        except (OSError, UnicodeError):
            text = ""
        if not text:
            raise BrokerError(f"cannot read a token from {self._file}")
        return Token(text, _expiry(text))

    def _fetch(self) -> Token:
        """The client credentials grant of RFC 6749, section 4.4."""
        form = {"grant_type": "client_credentials"} | (
            {"scope": self._scope} if self._scope else {}
        )
        request = Request(self._url, urlencode(form).encode())
        basic = base64.b64encode(self._credentials).decode()
        request.add_unredirected_header("Authorization", f"Basic {basic}")
        doing = "cannot get a token from sasl_oauth_token_url"
        try:
            with urlopen(request, timeout=_SECONDS_TO_ANSWER) as response:
                body = response.read(1 << 20)
        except HTTPError as error:
            error.close()
            if error.code >= 500 or error.code in (408, 429):
                raise BrokerError(f"{doing}: it answers {error.code}") from None
            raise InputError(
                f"{doing}: it answers {error.code}. Check the address, sasl_oauth_client_id, "
                "sasl_oauth_client_secret and sasl_oauth_scope."
            ) from None
        except (OSError, HTTPException) as error:
            raise BrokerError(f"{doing}: {error}") from None
        try:
            answer = json.loads(body)
            text, lifetime = answer["access_token"].strip(), answer.get("expires_in")
            return Token(text, time.time() + float(lifetime) if lifetime else _expiry(text))
        except (ValueError, LookupError, TypeError, AttributeError):
            raise BrokerError(f"{doing}: its answer holds no access_token") from None


def token_source(settings: Mapping[str, Any]) -> TokenSource | None:
    """One for all of a process's clients, so that they share a token."""
    given = [settings.get(key, "") for key in OAUTH_KEYS]
    return _shared(*given) if any(given) else None


_shared = cache(TokenSource)


def _expiry(text: str) -> float:
    """A JSON Web Token states its own."""
    try:
        return float(json.loads(base64.urlsafe_b64decode(text.split(".")[1] + "=="))["exp"])
    except (ValueError, LookupError, TypeError):
        return time.time() + _ASSUMED_LIFETIME_SECONDS
