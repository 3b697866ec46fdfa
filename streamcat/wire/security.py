"""Who can reach the service: loopback by default, and CURVE with an allow-list beyond it."""

import ipaddress
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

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
    # libzmq would delete whatever is in the way.
    if path and path.exists() and not stat.S_ISSOCK(path.stat().st_mode):
        raise SettingsError(f"cannot listen on {endpoint}: a file of that name exists")
    socket.ipv6 = "[" in endpoint
    try:
        socket.bind(endpoint.replace("//localhost:", "//127.0.0.1:"))
    except zmq.ZMQError as error:
        raise SettingsError(
            f"cannot listen on {endpoint}: {os.strerror(error.errno or 0)}"
        ) from None
    if path:
        path.chmod(0o600)
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


@contextmanager
def allow_list(context: zmq.Context[zmq.Socket[bytes]], folder: StrPath) -> Iterator[None]:
    """Admit only the clients whose public keys are in `folder`, as *.key files."""
    keys = list(Path(folder).glob("*.key"))
    if not keys:
        raise SettingsError(f"{folder} holds no client keys (*.key); `streamcat keys` makes them")
    for key in keys:
        _read_key(key)
    authenticator = ThreadAuthenticator(context)
    authenticator.start()
    try:
        authenticator.configure_curve(_DOMAIN, folder)
        yield
    finally:
        authenticator.stop()


def secure_server(socket: zmq.Socket[bytes], key: StrPath) -> None:
    """Require CURVE. Without `allow_list` running, nobody is admitted."""
    socket.curve_publickey, socket.curve_secretkey = _read_pair(key)
    socket.curve_server = True
    socket.zap_domain = _DOMAIN.encode()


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
