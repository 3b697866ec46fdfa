"""Where the live page listens, and whom it answers."""

import base64
import hmac
import ipaddress
import os
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from streamcat.errors import SettingsError
from streamcat.values.roles import ADMIN, ROLES, Caller

__all__ = ["Access"]

TOKEN_VARIABLE = "STREAMCAT_HTTP_TOKEN"

_ADDRESS = re.compile(r"(?:(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):)?(\d{1,5})", re.ASCII)
_HOST_HEADER = re.compile(r"(?:\[([^\]]+)\]|([^:]+))(?::\d*)?")
_TOKEN = re.compile(r"[!-~]{16,1024}")
_WITHOUT_TOKEN = Caller("an HTTP client without a token")


@dataclass
class Access:
    """An address, the tokens of which requests must carry one, and a certificate for TLS.

    `tokens` is the text of the token file. Each line has a token, and may go on with its roles and
    a name for the audit trail: `TOKEN send,read ward 7`. A token alone is an administrator's.

    >>> Access.of("8080", None)
    Access(host='127.0.0.1', port=8080)
    """

    host: str
    port: int
    tokens: str | None = field(default=None, repr=False)
    token_file: str | None = field(default=None, repr=False)
    certificate: tuple[str, str | None] | None = field(default=None, repr=False)  # and its key

    def __post_init__(self) -> None:
        self._callers = _callers_in(self.tokens, self.token_file)
        self.tls = self.certificate and _tls_with(*self.certificate)
        if self.tls:  # each handshake moves on to the context that was loaded last
            self.tls.sni_callback = lambda connection, *_: setattr(connection, "context", self.tls)

    @classmethod
    def of(
        cls, address: str, token_file: str | None, cert: str | None = None, key: str | None = None
    ) -> Self:
        """Check `HOST:PORT`, or a bare port on loopback, and read the files. Nothing is bound."""
        parts = _ADDRESS.fullmatch(address)
        if not parts or int(parts[3]) > 65_535:
            raise SettingsError(
                f"--http takes HOST:PORT or a port, such as 127.0.0.1:8080, not {address!r}"
            )
        host, tokens = (parts[1] or parts[2] or "localhost").lower(), _read_tokens(token_file)
        if tokens is None and not _is_loopback(host):
            raise SettingsError(
                f"--http {address} can be reached from other machines, so it needs a token:"
                f" give --http-token-file or set {TOKEN_VARIABLE}"
            )
        host = "127.0.0.1" if host == "localhost" else host
        return cls(host, int(parts[3]), tokens, token_file, (cert, key) if cert else None)

    def reload(self) -> None:
        """Read the token file and the certificate again. After an error nothing has changed."""
        tokens = _read_tokens(self.token_file) if self.token_file else self.tokens
        callers = _callers_in(tokens, self.token_file)
        self.tls = self.certificate and _tls_with(*self.certificate)
        self.tokens, self._callers = tokens, callers

    def knows(self, host_header: str | None) -> bool:
        """Whether a request is meant for us.

        A web site can point its own name at 127.0.0.1 and have a visitor's browser read from
        here, but the Host header then gives it away. A token stops that site by itself, and lets
        a proxy pass on any name.
        """
        if self.tokens is not None or host_header is None:
            return True
        parts = _HOST_HEADER.fullmatch(host_header.lower())
        return parts is not None and _is_loopback(parts[1] or parts[2])

    def caller(self, authorization: str | None) -> Caller | None:
        """Whose token the header holds, as a bearer token or as anyone's password."""
        if self.tokens is None:
            return _WITHOUT_TOKEN
        scheme, _, text = (authorization or "").partition(" ")
        given = text.strip().encode(errors="replace")
        if scheme.lower() == "basic":
            try:
                given = base64.b64decode(given).partition(b":")[2]
            except ValueError:
                return None
        elif scheme.lower() != "bearer":
            return None
        found = [who for token, who in self._callers.items() if hmac.compare_digest(given, token)]
        return found[0] if found else None


def _is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _read_tokens(token_file: str | None) -> str | None:
    if token_file is None:
        return os.environ.get(TOKEN_VARIABLE, "").strip() or None
    try:
        return Path(token_file).read_text("utf-8-sig", "replace").strip()
    except OSError as error:
        raise SettingsError(f"cannot read the token file {token_file}: {error.strerror}") from None


def _callers_in(tokens: str | None, token_file: str | None) -> dict[bytes, Caller]:
    """No error quotes a line, since that may hold a token."""
    callers: dict[bytes, Caller] = {}
    for number, line in enumerate(() if tokens is None else tokens.split("\n"), 1):
        if tokens and not line.strip():
            continue
        token, *rest = line.split(maxsplit=2) or [""]
        place = f"line {number} of {token_file or TOKEN_VARIABLE}"
        if not _TOKEN.fullmatch(token):
            raise SettingsError(
                f"the token in {place} must be 16 to 1,024 ASCII characters"
                " without spaces; `openssl rand -hex 16` makes one"
            )
        roles = frozenset(rest[0].split(",") if rest else [ADMIN])
        if not roles.issubset(ROLES):
            raise SettingsError(f"in {place}, the token's roles must be among {', '.join(ROLES)}")
        if token.encode() in callers:
            raise SettingsError(f"the token in {place} is also on an earlier line")
        name = rest[1].strip() if len(rest) > 1 else f"on line {number}"
        callers[token.encode()] = Caller(f"token {name}", roles)
    return callers


def _tls_with(certificate: str, key: str | None) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(certificate, key, password="")  # so that it never prompts for one
    except OSError as error:
        why = "it is no PEM certificate with its unencrypted key"
        why = why if isinstance(error, ssl.SSLError) else str(error.strerror)
        files = " and ".join(filter(None, (certificate, key)))
        raise SettingsError(f"cannot serve TLS with {files}: {why}") from None
    return context
