"""Where the live page listens, and whom it answers."""

import base64
import hmac
import ipaddress
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from streamcat.errors import SettingsError

__all__ = ["Access"]

TOKEN_VARIABLE = "STREAMCAT_HTTP_TOKEN"

_ADDRESS = re.compile(r"(?:(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):)?(\d{1,5})", re.ASCII)
_HOST_HEADER = re.compile(r"(?:\[([^\]]+)\]|([^:]+))(?::\d*)?")
_TOKEN = re.compile(r"[!-~]{16,1024}")


@dataclass(frozen=True)
class Access:
    """An address, and the token that requests must carry, if any.

    >>> Access.of("8080", None)
    Access(host='127.0.0.1', port=8080)
    """

    host: str
    port: int
    token: str | None = field(default=None, repr=False)

    @classmethod
    def of(cls, address: str, token_file: str | None) -> Self:
        """Check `HOST:PORT`, or a bare port on loopback, and read the token. Nothing is bound."""
        parts = _ADDRESS.fullmatch(address)
        if not parts or int(parts[3]) > 65_535:
            raise SettingsError(
                f"--http takes HOST:PORT or a port, such as 127.0.0.1:8080, not {address!r}"
            )
        host, token = (parts[1] or parts[2] or "localhost").lower(), _read_token(token_file)
        if token is None and not _is_loopback(host):
            raise SettingsError(
                f"--http {address} can be reached from other machines, so it needs a token:"
                f" give --http-token-file or set {TOKEN_VARIABLE}"
            )
        return cls("127.0.0.1" if host == "localhost" else host, int(parts[3]), token)

    def knows(self, host_header: str | None) -> bool:
        """Whether a request is meant for us.

        A web site can point its own name at 127.0.0.1 and have a visitor's browser read from
        here, but the Host header then gives it away. A token stops that site by itself, and lets
        a proxy pass on any name.
        """
        if self.token is not None or host_header is None:
            return True
        parts = _HOST_HEADER.fullmatch(host_header.lower())
        return parts is not None and _is_loopback(parts[1] or parts[2])

    def admits(self, authorization: str | None) -> bool:
        """Whether the header holds the token, as a bearer token or as anyone's password."""
        if self.token is None:
            return True
        scheme, _, text = (authorization or "").partition(" ")
        given = text.strip().encode(errors="replace")
        if scheme.lower() == "basic":
            try:
                given = base64.b64decode(given).partition(b":")[2]
            except ValueError:
                return False
        elif scheme.lower() != "bearer":
            return False
        return hmac.compare_digest(given, self.token.encode())


def _is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _read_token(token_file: str | None) -> str | None:
    if token_file is None:
        token = os.environ.get(TOKEN_VARIABLE, "").strip()
        if not token:
            return None
    else:
        try:
            token = Path(token_file).read_text("utf-8-sig", "replace").strip()
        except OSError as error:
            raise SettingsError(
                f"cannot read the token file {token_file}: {error.strerror}"
            ) from None
    if not _TOKEN.fullmatch(token):
        raise SettingsError(
            f"the token in {token_file or TOKEN_VARIABLE} must be 16 to 1,024 ASCII characters"
            " without spaces; `openssl rand -hex 16` makes one"
        )
    return token
