"""Who can reach the service: loopback by default, and CURVE with an allow-list beyond it."""

import errno
import ipaddress
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from socket import AF_UNIX
from socket import socket as PlainSocket

import zmq
import zmq.auth
from zmq.auth.thread import ThreadAuthenticator

from streamcat.errors import SettingsError
from streamcat.values.roles import ADMIN, READ, ROLES, SEND, Caller

StrPath = str | os.PathLike[str]

_SOCKET_NEEDS = {"push": (SEND,), "publish": (READ,)}
OWN_PART = Caller("another part of this service")

_UNLISTED = Caller("a key that is no longer allowed", frozenset())


def make_keys(stem: Path) -> tuple[Path, Path]:
    """Write STEM.key, which is public, and STEM.key_secret, which only its owner can read."""
    public, secret = (stem.with_name(stem.name + suffix) for suffix in (".key", ".key_secret"))
    for path in (public, secret):
        if os.path.lexists(path):
            raise SettingsError(f"{path} already exists; remove it or choose another name")
    stem.parent.mkdir(parents=True, exist_ok=True)
    secret.touch(0o600)
    zmq.auth.create_certificates(stem.parent, stem.name)
    return public, secret


def is_local(endpoint: str) -> bool:
    """Whether only this machine can reach an endpoint."""
    scheme, _, place = endpoint.partition("://")
    if scheme not in ("tcp", "ipc") or not place:
        raise SettingsError(f"{endpoint!r} is no endpoint; write tcp://HOST:PORT or ipc://PATH")
    host = place.rpartition(":")[0].strip("[]")
    try:
        return scheme == "ipc" or host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def bind(socket: zmq.Socket[bytes], endpoint: str) -> str:
    """Bind, and return the endpoint with any wildcard port filled in."""
    path = Path(endpoint[6:]) if endpoint.startswith("ipc://") and endpoint[6] not in "@*" else None
    if path and os.path.lexists(path):
        _check_abandoned(path, endpoint)
    socket.ipv6 = "[" in endpoint
    umask = os.umask(0o077)  # so that the path is never open to others, even for a moment
    try:
        socket.bind(endpoint.replace("//localhost:", "//127.0.0.1:"))
    except zmq.ZMQError as error:
        raise SettingsError(
            f"cannot listen on {endpoint}: {os.strerror(error.errno or 0)}"
        ) from None
    finally:
        os.umask(umask)
    if path:
        path.chmod(0o600)
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def _check_abandoned(path: Path, endpoint: str) -> None:
    """libzmq would delete whatever is in the way, a running service's socket too."""
    if not path.is_socket():
        raise SettingsError(f"cannot listen on {endpoint}: a file of that name exists")
    with PlainSocket(AF_UNIX) as probe:
        probe.settimeout(1.0)
        if probe.connect_ex(str(path)) not in (errno.ECONNREFUSED, errno.ENOENT):
            raise SettingsError(f"cannot listen on {endpoint}: something is listening there")


def admit_only_owner(socket: zmq.Socket[bytes], endpoint: str) -> None:
    """An `ipc://@name` has no file, and so no permissions to keep other users out."""
    try:
        socket.set(zmq.IPC_FILTER_UID, os.geteuid())
    except zmq.ZMQError:
        raise SettingsError(
            f"{endpoint} cannot be kept from other users here: write ipc://PATH"
        ) from None


class AllowList:
    """The public keys in an `--allow` folder, and the roles that each holds.

    A key in the folder itself is an administrator's. One in its subfolder `send`, `read` or `admin`
    has that role, and a key may be in several.
    """

    _callers: dict[str, Caller]  # by public key; replaced whole, since another thread reads it

    def __init__(self, folder: StrPath, own_key: StrPath | None = None) -> None:
        """Whoever holds the secret `own_key` is an administrator too."""
        self._folder, self._own = Path(folder), own_key and _read_pair(own_key)[0].decode()
        self._callers = {}
        self.reload()

    def reload(self) -> bool:
        """Read the folder again. Returns whether any key has lost the role `read`."""
        places = [(self._folder, ADMIN), *((self._folder / role, role) for role in ROLES)]
        callers: dict[str, Caller] = {}
        for folder, role in places:
            for file in sorted(folder.glob("*.key")):
                key = _read_key(file)[0].decode()
                name, roles = callers.get(key, Caller(f"key {file.stem}", frozenset()))
                callers[key] = Caller(name, roles | {role})
        if not callers:
            raise SettingsError(
                f"{self._folder} holds no client keys (*.key); `streamcat keys` makes them"
            )
        if self._own:
            callers[self._own] = OWN_PART
        before, self._callers = self._callers, callers
        return any(was.may(READ) and not self.caller(key).may(READ) for key, was in before.items())

    def caller(self, key: str) -> Caller:
        """The holder of a public key. One that is not listed has no role."""
        return self._callers.get(key, _UNLISTED)

    def callback(self, domain: str, key: bytes) -> bool:
        """Whether this key may connect to the socket whose flag is named `domain`."""
        caller = self.caller(key.decode())
        return bool(caller.roles) and caller.may(*_SOCKET_NEEDS.get(domain, ()))


class SameKey:
    """Admits only whoever holds this secret key too, as the other node of a pair does."""

    def __init__(self, key: StrPath) -> None:
        self._public = _read_pair(key)[0]

    def callback(self, domain: str, key: bytes) -> bool:
        """Whether this key may connect."""
        return key == self._public


@contextmanager
def authenticating(
    context: zmq.Context[zmq.Socket[bytes]], judge: AllowList | SameKey, domains: Sequence[str]
) -> Iterator[None]:
    """Have the `judge` decide who may connect to the sockets of these domains."""
    authenticator = ThreadAuthenticator(context)
    for domain in domains:
        authenticator.configure_curve_callback(domain, judge)
    authenticator.start()
    try:
        yield
    finally:
        authenticator.stop()


def protect(
    socket: zmq.Socket[bytes], endpoint: str, key: StrPath | None, domain: str, insecure: bool
) -> None:
    """Keep strangers from a socket that is about to be bound."""
    if key:
        secure_server(socket, key, domain)
    elif endpoint.startswith("ipc://@") and not insecure:
        admit_only_owner(socket, endpoint)


def secure_server(socket: zmq.Socket[bytes], key: StrPath, domain: str = "bind") -> None:
    """Require CURVE. Without `authenticating`, nobody is admitted."""
    socket.curve_publickey, socket.curve_secretkey = _read_pair(key)
    socket.curve_server = True
    socket.zap_domain = domain.encode()
    socket.set(zmq.ZAP_ENFORCE_DOMAIN, 1)


class ClientKeys:
    """A client's key pair and the server's public key, or neither."""

    def __init__(self, key: StrPath | None, server_key: StrPath | None) -> None:
        if (key is None) != (server_key is None):
            raise SettingsError("a client needs both its own secret key and the server's key")
        self._keys = (*_read_pair(key), _read_key(server_key)[0]) if key and server_key else None

    def connect(self, socket: zmq.Socket[bytes], endpoint: str) -> None:
        """Connect a socket with these keys."""
        if self._keys:
            socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = self._keys
        socket.ipv6, socket.linger = "[" in endpoint, 0
        try:
            socket.connect(endpoint)
        except zmq.ZMQError:
            raise SettingsError(
                f"{endpoint!r} is no endpoint; write tcp://HOST:PORT or ipc://PATH"
            ) from None


def _read_pair(path: StrPath) -> tuple[bytes, bytes]:
    public, secret = _read_key(path)
    if secret is None:
        raise SettingsError(f"{path} holds no secret key; give the .key_secret file")
    return public, secret


def _read_key(path: StrPath) -> tuple[bytes, bytes | None]:
    try:
        public, secret = zmq.auth.load_certificate(path)
    except (OSError, ValueError) as error:
        raise SettingsError(f"cannot read the key {path}: {error}") from None
    if len(public) != 40 or (secret is not None and len(secret) != 40):
        raise SettingsError(f"{path} does not hold a CURVE key")
    return public, secret
