"""Who may read: the bearer token, and the Host check that protects a loopback server."""

import ipaddress
from hmac import compare_digest

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from streamprog.formats.config.http_options import HttpOptions

_HEADERS = {
    # Even if a unit's name reached the page as markup, it could run and load nothing.
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


class Guard:
    """Wraps the routes that carry data. The probes and the page's own files are open to all."""

    def __init__(self, app: ASGIApp, options: HttpOptions, private: bool) -> None:
        self._app = app
        self._token = options.token
        self._checks_host = private or bool(options.allowed_hosts)
        self._hosts = {"localhost", options.host.lower(), *map(str.lower, options.allowed_hosts)}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await (self._refusal(Headers(scope=scope)) or self._app)(scope, receive, send)

    def _refusal(self, headers: Headers) -> Response | None:
        if self._token is not None:
            scheme, _, offered = headers.get("authorization", "").partition(" ")
            expected = self._token.get_secret_value().encode()
            if scheme.lower() == "bearer" and compare_digest(offered.strip().encode(), expected):
                return None
            error = "This server needs its token: send the header Authorization: Bearer TOKEN."
            return JSONResponse({"error": error}, 401, {"WWW-Authenticate": "Bearer"})
        # DNS rebinding: a web site could point its own name at 127.0.0.1 and read the fleet.
        if self._checks_host and not self._is_ours(headers.get("host", "localhost")):
            error = "This server answers to localhost. Add this name to allowed_hosts under [http]."
            return JSONResponse({"error": error}, 403)
        return None

    def _is_ours(self, host: str) -> bool:
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        try:
            ipaddress.ip_address(name)
        except ValueError:
            return name.lower() in self._hosts
        return True


def with_safety_headers(app: ASGIApp) -> ASGIApp:
    async def wrapped(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        await app(scope, receive, send_with_headers)

    return wrapped
