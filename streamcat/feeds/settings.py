"""What a user may say about a bridge, and the secrets and certificates that it names."""

import dataclasses
import os
import ssl
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from streamcat.errors import SettingsError
from streamcat.feeds.address import Address

PASSWORD_VARIABLE = "STREAMCAT_BROKER_PASSWORD"
TOKEN_VARIABLE = "STREAMCAT_WEBHOOK_TOKEN"


@dataclass(frozen=True, kw_only=True)
class Bridging:
    """The `[bridge]` table of the settings file. See docs/feeds.md."""

    source: str | None = None
    results: str | None = None
    alerts: Sequence[str] = field(default=(), repr=False)
    rejects: str = "streamcat-rejects.jsonl"
    http: str | None = None
    skip_unreadable: bool = False
    group: str | None = None
    client_id: str | None = None
    password_file: str | None = None
    webhook_token_file: str | None = None
    tls_ca: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
    kafka: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        alerts = self.alerts if isinstance(self.alerts, list | tuple) else [self.alerts]
        object.__setattr__(self, "alerts", tuple(alerts))
        texts = [(item.name, getattr(self, item.name)) for item in dataclasses.fields(self)]
        texts = [pair for pair in texts if pair[0] not in ("alerts", "kafka", "skip_unreadable")]
        for name, value in [*texts, *(("alerts", url) for url in alerts)]:
            if not isinstance(value, str | None) or value == "":
                raise SettingsError(f"bridge.{name} must be text in quotes, and not empty")
        if not isinstance(self.skip_unreadable, bool):
            raise SettingsError("bridge.skip_unreadable must be true or false")
        if not isinstance(self.kafka, Mapping):
            raise SettingsError("bridge.kafka must be a table: write [bridge.kafka]")
        object.__setattr__(self, "kafka", dict(_dotted(self.kafka)))
        if not (self.source or self.alerts):
            raise SettingsError("name a SOURCE, such as kafka://HOST:PORT/TOPIC, or give --alerts")
        if self.results and not self.source:
            raise SettingsError("--results needs a SOURCE: they are those of its events")
        if self.tls_key and not self.tls_cert:
            raise SettingsError("--tls-key goes with --tls-cert")

    def password(self, address: Address) -> str | None:
        """For an address that names a user."""
        return _secret(self.password_file, PASSWORD_VARIABLE) if address.user else None

    def webhook_token(self) -> str | None:
        """The bearer token, if there is one."""
        token = _secret(self.webhook_token_file, TOKEN_VARIABLE)
        if token and not (token.isascii() and token.isprintable()):
            raise SettingsError("the webhook's token must be one line of ASCII")
        return token

    def tls_context(self, listening: bool = False) -> ssl.SSLContext:
        """A client checks its server. A listener with `tls_ca` checks its clients."""
        if listening and not self.tls_cert:
            raise SettingsError("mllps:// needs the bridge's certificate: give --tls-cert")
        purpose = ssl.Purpose.CLIENT_AUTH if listening else ssl.Purpose.SERVER_AUTH
        flags = "--tls-ca"
        try:
            context = ssl.create_default_context(purpose, cafile=self.tls_ca)
            flags = "--tls-cert and --tls-key"
            if self.tls_cert:  # with a password given, OpenSSL asks for none at the terminal
                context.load_cert_chain(self.tls_cert, self.tls_key, password="")
        except OSError as error:
            raise SettingsError(f"cannot load {flags} as unencrypted PEM: {error}") from None
        if listening and self.tls_ca:
            context.verify_mode = ssl.CERT_REQUIRED
        return context


def _dotted(table: Mapping[str, Any], prefix: str = "") -> list[tuple[str, Any]]:
    """TOML makes nested tables of names with dots, unless they are in quotes."""
    pairs = []
    for name, value in table.items():
        nested = isinstance(value, Mapping)
        pairs += _dotted(value, f"{prefix}{name}.") if nested else [(prefix + name, value)]
    return pairs


def _secret(path: str | None, variable: str) -> str | None:
    if path is None:
        return os.environ.get(variable) or None
    try:
        return Path(path).read_text("utf-8-sig").rstrip("\r\n")
    except (OSError, UnicodeDecodeError) as error:
        why = error.strerror if isinstance(error, OSError) else "it is not UTF-8"
        raise SettingsError(f"cannot read the secret in {path}: {why}") from None
