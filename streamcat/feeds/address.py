"""Where a feed comes from or goes to, written as a URL."""

import re
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Self
from urllib.parse import unquote

from streamcat.errors import SettingsError
from streamcat.values.checks import did_you_mean
from streamcat.wire.security import is_local

_PORTS = {
    **{"kafka": 9092, "kafkas": 9093, "mqtt": 1883, "mqtts": 8883},
    **{"mllp": 2575, "mllps": 2575, "http": 80, "https": 443},
}
_URL = re.compile(r"(\w+)://(?:([^/]*)@)?([^/?]*)(.*)", re.DOTALL)
_SERVER = re.compile(r"(?:\[([0-9a-fA-F:.]+)\]|((?:[\w-]{1,63}\.?)*+))(?::(\d{1,5}))?", re.ASCII)
_KAFKA_TOPIC = re.compile(r"[\w.-]{1,249}", re.ASCII)


@dataclass(frozen=True)
class Address:
    """No error or log quotes the URL as it was given, since that may hold a secret.

    >>> address = Address.of("mqtts://icu@broker/ward/{entity}/#", "SOURCE", ["mqtt"])
    >>> str(address), address.user, address.tls
    ('mqtts://broker:8883/ward/{entity}/#', 'icu', True)
    """

    kind: str  # kafka, mqtt, mllp or http
    tls: bool
    user: str | None
    servers: tuple[tuple[str, int], ...]  # only Kafka may have several
    path: str = field(repr=False)  # the topic, or the rest of a webhook's URL

    @classmethod
    def of(cls, url: str, role: str, kinds: list[str]) -> Self:
        """Read one of these kinds. Errors name it by its `role`."""
        schemes = [kind + tls for kind in kinds for tls in ("", "s")]
        parts = _URL.fullmatch(url)
        if not parts or (scheme := parts[1].lower()) not in schemes:
            hint = did_you_mean(parts[1], schemes) if parts else ""
            raise SettingsError(f"{role} must begin with {'://, '.join(schemes)}://{hint}")
        kind, user = scheme.removesuffix("s"), parts[2]
        if user and (":" in user or kind in ("mllp", "http")):
            raise SettingsError(
                f"{role} holds credentials, which every user of this machine could read: see"
                " --password-file and --webhook-token-file"
            )
        servers = tuple(_server(text, scheme, role) for text in parts[3].split(","))
        if len(servers) > 1 and kind != "kafka":
            raise SettingsError(f"{role} can have only one host")
        path = parts[4].removeprefix("/")
        if fault := _fault_of(path, kind):
            raise SettingsError(f"{role} {fault}")
        return cls(kind, scheme != kind, unquote(user) if user else None, servers, path)

    @classmethod
    def to_listen_on(cls, text: str, role: str) -> Self:
        """Read `HOST:PORT` or `:PORT`, which is on loopback."""
        parts = _SERVER.fullmatch(text)
        if not (parts and parts[3] and int(parts[3]) <= 65_535):
            raise SettingsError(f"{role} needs HOST:PORT, such as 127.0.0.1:9464")
        return cls("http", False, None, ((parts[1] or parts[2] or "127.0.0.1", int(parts[3])),), "")

    @property
    def hosts(self) -> str:
        """HOST:PORT, or several with commas between them."""
        return ",".join(f"[{h}]:{port}" if ":" in h else f"{h}:{port}" for h, port in self.servers)

    @property
    def is_local(self) -> bool:
        """Whether its one host is loopback."""
        return is_local(f"tcp://{self.hosts}")

    @property
    def url(self) -> str:
        """All of it but the user."""
        return f"{self.kind}{'s' * self.tls}://{self.hosts}/{self.path}"

    @property
    def digest(self) -> str:
        """A name for it that gives nothing away."""
        return sha256(self.url.encode()).hexdigest()[:16]

    def __str__(self) -> str:
        named = self.kind in ("kafka", "mqtt")  # a webhook's path is often its secret
        return self.url if named else self.url.removesuffix(f"/{self.path}")


def _server(text: str, scheme: str, role: str) -> tuple[str, int]:
    listens = scheme.startswith("mllp")
    if parts := _SERVER.fullmatch(text):
        host, port = parts[1] or parts[2], int(parts[3] or _PORTS[scheme])
        if port <= 65_535 and (listens or (host and port)):
            return host or "127.0.0.1", port
    raise SettingsError(f"{role} needs HOST:PORT after {scheme}://")


def _fault_of(path: str, kind: str) -> str | None:
    if kind == "kafka" and not _KAFKA_TOPIC.fullmatch(path):
        return "needs a topic of letters, digits, dots, - and _, as in kafka://HOST:PORT/TOPIC"
    if kind == "mqtt" and not (0 < len(path) <= 256 and path.isprintable()):
        return "needs a topic of up to 256 characters, as in mqtt://HOST:PORT/TOPIC"
    if kind == "http" and not re.fullmatch(r"[!-~]*", path):
        return "must have its spaces and letters beyond ASCII percent-encoded"
    return "takes no path: write mllp://HOST:PORT" if kind == "mllp" and path else None
