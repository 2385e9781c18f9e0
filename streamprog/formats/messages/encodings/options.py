"""The keys of a config that say where a schema registry is."""

from typing import Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator

from streamprog.validation import Schema


class RegistryOptions(Schema):
    schema_registry: str | None = Field(default=None, repr=False)
    registry_username: str | None = None
    registry_password: str | None = Field(default=None, repr=False)
    registry_token: str | None = Field(default=None, repr=False)
    registry_cafile: str | None = None
    registry_certfile: str | None = None
    registry_keyfile: str | None = None

    def registry_keys(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in RegistryOptions.model_fields}

    def or_registry_of(self, other: "RegistryOptions") -> Self:
        """With the other's registry, unless this names its own. Credentials stay with their URL."""
        return self if self.schema_registry else self.model_copy(update=other.registry_keys())

    @field_validator("schema_registry")
    @classmethod
    def _check_url(cls, url: str | None) -> str | None:
        # The URL is not quoted, since it may hold a password.
        try:
            parts = urlsplit(url or "")
            fits = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            fits = False
        if url is not None and not (
            fits and url.isascii() and url.isprintable() and " " not in url
        ):
            raise ValueError('write one URL, like "https://host:8081"')
        return url

    @field_validator("registry_password", "registry_token", mode="before")
    @classmethod
    def _check_secret(cls, secret: Any) -> Any:
        if secret is not None and not (isinstance(secret, str) and secret.strip().isprintable()):
            raise ValueError("write it as one line of text, in quotes")
        return secret


class OutputOptions(RegistryOptions):
    """The `[output]` table."""

    encoding: Literal["json", "avro"] = "json"
