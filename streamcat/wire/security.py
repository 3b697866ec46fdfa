"""Who can reach the service: loopback by default, and CURVE with an allow-list beyond it."""

import errno
import ipaddress
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from socket import AF_UNIX
from socket import socket as PlainSocket

import zmq
import zmq.auth
from zmq.auth.thread import ThreadAuthenticator

from streamcat.errors import SettingsError

StrPath = str | os.PathLike[str]

_DOMAIN = "streamcat"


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


class _AllowList:
    def __init__(self, folder: StrPath) -> None:
        files = list(Path(folder).glob("*.key"))
        if not files:
            raise SettingsError(
                f"{folder} holds no client keys (*.key); `streamcat keys` makes them"
            )
        self._keys = {_read_key(file)[0] for file in files}

    def callback(self, domain: str, key: bytes) -> bool:
        return key in self._keys


@contextmanager
def allow_list(context: zmq.Context[zmq.Socket[bytes]], folder: StrPath) -> Iterator[None]:
    """Admit only the clients whose public keys are in `folder`, as *.key files."""
    authenticator = ThreadAuthenticator(context)
    # pyzmq's own reader would take the folder's name for a pattern.
    authenticator.configure_curve_callback(_DOMAIN, _AllowList(folder))
    authenticator.start()
    try:
        yield
    finally:
        authenticator.stop()


def secure_server(socket: zmq.Socket[bytes], key: StrPath) -> None:
    """Require CURVE. Without `allow_list` running, nobody is admitted."""
    socket.curve_publickey, socket.curve_secretkey = _read_pair(key)
    socket.curve_server = True
    socket.zap_domain = _DOMAIN.encode()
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
