"""The one etcd key that says who is the primary, and who may take over from it.

"Take over" and "go on alone" both replace the same value by compare-and-swap, so only one of them
can succeed. Each value has a nonce, so a swap that was held up in the network cannot succeed once
any other has. etcd is spoken to through its JSON gateway, in a thread of its own.
"""

import base64
import http.client
import json
import os
import ssl
import threading
from contextlib import closing
from typing import Any, NamedTuple, Protocol
from urllib.parse import SplitResult, urlsplit

from streamcat.errors import SettingsError

_READ_SECONDS = 0.5  # between two looks at the key
_TIMEOUT_SECONDS = 1.5  # for one member, after which the next is tried
_MAX_ANSWER_BYTES = 2**16


class Record(NamedTuple):
    """The key's value."""

    epoch: str
    term: int
    primary: str
    in_sync: str | None  # the node that has every acknowledged entry, and so may take over
    nonce: str


class View(NamedTuple):
    """What is known of the key at one moment."""

    record: Record | None = None  # as last read; None if there is no key, or before any read
    is_current: bool = False  # whether the latest request was answered
    is_swapping: bool = False
    error: str | None = None

    @property
    def may_swap(self) -> bool:
        """Whether a swap can be started."""
        return self.is_current and not self.is_swapping


class Arbiter(Protocol):
    """`Etcd`, as a node uses it. Neither member waits."""

    view: View

    def swap(self, old: Record | None, new: Record) -> None:
        """Try to replace `old`. A later `view` has `new` if that succeeded."""


def members_of(urls: str) -> list[SplitResult]:
    """The addresses in `--etcd`, which are separated by commas."""
    members = []
    for url in urls.split(","):
        try:
            member = urlsplit(url.strip())
            is_sound = member.scheme in ("http", "https") and member.hostname and member.port != 0
        except ValueError:
            is_sound = False
        if not is_sound or member.username:
            raise SettingsError(
                "--etcd takes addresses such as http://127.0.0.1:2379 or https://HOST:2379/NAME,"
                " separated by commas, and without a user"
            )
        members.append(member)
    if len({member.path.strip("/") for member in members} - {""}) > 1:
        raise SettingsError("the addresses of --etcd end in different names")
    return members


class Etcd:
    """Keeps `view` up to date until it is closed."""

    def __init__(self, urls: str) -> None:
        self._members = members_of(urls)
        name = max(member.path.strip("/") for member in self._members)
        self.key = f"streamcat/{name or 'default'}"
        self._tls = _tls() if any(m.scheme == "https" for m in self._members) else None
        self.view = View()
        self._swap: tuple[Record | None, Record] | None = None
        self._lock, self._wake, self._is_closed = threading.Lock(), threading.Event(), False
        threading.Thread(target=self._run, name="streamcat-etcd", daemon=True).start()

    def swap(self, old: Record | None, new: Record) -> None:
        """Try to replace `old`. A later `view` has `new` if that succeeded."""
        with self._lock:
            self._swap, self.view = (old, new), self.view._replace(is_swapping=True)
        self._wake.set()

    def close(self) -> None:
        """Stop asking."""
        self._is_closed = True
        self._wake.set()

    def _run(self) -> None:
        while not self._is_closed:
            with self._lock:
                swap, self._swap = self._swap, None
            view = self._ask_any_member(swap)
            with self._lock:
                self.view = view._replace(is_swapping=self._swap is not None)
            self._wake.wait(_READ_SECONDS)
            self._wake.clear()

    def _ask_any_member(self, swap: tuple[Record | None, Record] | None) -> View:
        for _ in range(len(self._members)):
            member = self._members[0]
            try:
                return View(self._ask(member, swap), is_current=True)
            except (OSError, http.client.HTTPException) as error:
                why = f"etcd at {member.netloc} does not answer ({error})"
            except (ValueError, LookupError, TypeError, AttributeError):
                why = f"{member.netloc} is no etcd, or its key {self.key} is not streamcat's"
            self._members.append(self._members.pop(0))
        return View(self.view.record, error=why)

    def _ask(self, member: SplitResult, swap: tuple[Record | None, Record] | None) -> Record | None:
        """Make the swap, if there is one. Returns the value as it is afterwards."""
        key = {"key": _base64(self.key.encode())}
        if swap is None:
            return _record_in(self._post(member, "range", key))
        old, new = swap
        is_old = {"target": "VALUE", "value": _value(old)} if old else {"target": "CREATE"}
        transaction = {
            "compare": [{**key, "result": "EQUAL", **is_old}],
            "success": [{"request_put": {**key, "value": _value(new)}}],
            "failure": [{"request_range": key}],
        }
        answer = self._post(member, "txn", transaction)
        if answer.get("succeeded"):
            return new
        return _record_in(answer["responses"][0]["response_range"])

    def _post(self, member: SplitResult, operation: str, body: dict[str, Any]) -> Any:
        host, port = member.hostname or "", member.port or 2379
        connection = (
            http.client.HTTPSConnection(host, port, timeout=_TIMEOUT_SECONDS, context=self._tls)
            if member.scheme == "https"
            else http.client.HTTPConnection(host, port, timeout=_TIMEOUT_SECONDS)
        )
        with closing(connection):
            connection.request("POST", f"/v3/kv/{operation}", json.dumps(body))
            response = connection.getresponse()
            text = response.read(_MAX_ANSWER_BYTES)
        if response.status != 200:
            raise OSError(f"status {response.status}: {text[:200].decode(errors='replace')}")
        return json.loads(text)


def _record_in(answer: dict[str, Any]) -> Record | None:
    if "header" not in answer:
        raise ValueError("every answer of etcd has a header")
    found = answer.get("kvs")
    return Record(**json.loads(base64.b64decode(found[0]["value"]))) if found else None


def _value(record: Record) -> str:
    return _base64(json.dumps(record._asdict()).encode())


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _tls() -> ssl.SSLContext:
    """The certificates that the same variables name for etcdctl."""
    authority, certificate, key = (
        os.environ.get(f"ETCDCTL_{name}") or None for name in ("CACERT", "CERT", "KEY")
    )
    try:
        context = ssl.create_default_context(cafile=authority)
        if certificate:
            context.load_cert_chain(certificate, key)
    except OSError as error:
        raise SettingsError(
            f"cannot use the files in ETCDCTL_CACERT, ETCDCTL_CERT and ETCDCTL_KEY: {error}"
        ) from None
    return context
