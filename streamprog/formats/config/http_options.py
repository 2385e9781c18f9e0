"""The `[http]` table of a config: where a process listens, and how much it shows."""

from typing import Annotated, Literal

from pydantic import Field, SecretStr, field_validator

from streamprog.validation import Schema

Role = Literal["worker", "refit", "serve"]
Port = Annotated[int, Field(ge=0, le=65535)]

_FIRST_PORT = {"worker": 9108, "refit": 9208, "serve": 9308}
_PORTS_TRIED = 32


class HttpOptions(Schema):
    host: str = Field("127.0.0.1", min_length=1)
    port: Port | None = None
    """For a worker, `replay --serve` and `demo`. 0 lets the system choose."""
    refit_port: Port | None = None
    serve_port: Port | None = None
    token: SecretStr | None = None
    """When set, /metrics and the API need `Authorization: Bearer TOKEN`."""
    allowed_hosts: tuple[str, ...] = ()
    """Names besides localhost that a server with no token answers to. With none, one that is not
    on loopback answers to any."""
    max_units: int = Field(1000, ge=0)
    """How many of the most urgent units get series of their own."""
    max_alerting_units: int = Field(2000, ge=0)
    """How many more get them because an alert is firing."""
    seconds_before_exit: float = Field(0.0, ge=0, le=240)
    """How long /metrics shows an error that ends a worker or the refit job."""
    silent_after: float = Field(3600.0, gt=0)
    """The seconds without a reading after which a running unit counts as silent."""
    clock_unit: str | None = Field(None, max_length=24)
    """What the page calls a step of a numeric clock, such as "km"."""

    @field_validator("token")
    @classmethod
    def _fits_in_a_header(cls, token: SecretStr | None) -> SecretStr | None:
        if token is None:
            return None
        # A secret read from a file usually ends in a newline.
        text = token.get_secret_value().strip()
        if not text or not all("!" <= character <= "~" for character in text):
            raise ValueError("a token is one or more ASCII letters, digits or punctuation marks")
        return SecretStr(text)

    def ports(self, role: Role) -> range:
        """The port asked for, or else a run to try, so that processes can share a host."""
        asked: int | None = getattr(self, port_key(role))
        if asked is not None:
            return range(asked, asked + 1)
        return range(_FIRST_PORT[role], _FIRST_PORT[role] + _PORTS_TRIED)


def port_key(role: Role) -> str:
    return "port" if role == "worker" else f"{role}_port"
