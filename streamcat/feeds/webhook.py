"""Alerts as HTTP requests."""

import http.client
import time
import urllib.error
import urllib.request
from collections.abc import Sequence
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any
from urllib.parse import urlsplit

from streamcat.feeds.address import Address
from streamcat.feeds.rejects import RejectsFile
from streamcat.feeds.settings import Bridging
from streamcat.feeds.sink import Item, Sink
from streamcat.version import __version__

_TIMEOUT_SECONDS = 10.0
_LONGEST_WAIT_SECONDS = 600.0  # that a `Retry-After` can ask for, since alerts are waiting
_ABOUT_THE_BODY = (400, 413, 422)  # which would never be taken, and would hold up all behind it


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect would turn the POST into a GET, and could take the token elsewhere."""

    def redirect_request(self, *arguments: Any) -> None:
        return None


class Webhook(Sink):
    """Sends one POST for each alert, and waits for as long as a `Retry-After` asks."""

    most_alerts = 1

    def __init__(self, address: Address, settings: Bridging, rejects: RejectsFile) -> None:
        super().__init__(address, rejects)
        self._headers = {
            "Content-Type": "application/json",
            "Host": _host_of(address),
            "User-Agent": f"streamcat/{__version__}",
        }
        if token := settings.webhook_token():
            self._headers["Authorization"] = f"Bearer {token}"
        handlers: list[Any] = [_NoRedirects]
        if address.tls:
            context = settings.tls_context()
            context.load_default_certs()  # `tls_ca` may be meant for the source alone
            handlers.append(urllib.request.HTTPSHandler(context=context))
        if address.is_local:
            handlers.append(urllib.request.ProxyHandler({}))
        self._opener = urllib.request.build_opener(*handlers)
        self._not_before = 0.0  # on the monotonic clock

    def probe(self) -> None:
        """Do nothing, since any request might page someone."""

    def close(self) -> None:
        """Do nothing, since no connection is kept."""

    def _attempt(self, items: Sequence[Item]) -> list[tuple[Item, str]]:
        for place, item in enumerate(items):
            if reason := self._post(item):
                return [(rest, reason) for rest in items[place:]]
        return []

    def _post(self, item: Item) -> str | None:
        """Returns why the item must be tried again, or None."""
        time.sleep(max(self._not_before - time.monotonic(), 0.0))
        request = urllib.request.Request(self.address.url, item[1], self._headers)
        try:
            self._opener.open(request, timeout=_TIMEOUT_SECONDS).close()
        except urllib.error.HTTPError as error:
            error.close()
            reason = f"HTTP {error.code}" + ", a redirect, which is not followed" * (
                error.code < 400
            )
            if error.code not in _ABOUT_THE_BODY:
                if wait := _seconds_asked(error.headers.get("Retry-After", "")):
                    self._not_before = time.monotonic() + wait
                    return f"{reason}, which asks for a wait of {wait:.0f} s"
                return reason
            self._give_up(item, reason)
        except http.client.HTTPException as error:  # whose text may quote the request
            return f"its answer is not HTTP, or is cut short ({type(error).__name__})"
        except OSError as error:
            return str(getattr(error, "reason", None) or error)
        return None


def _host_of(address: Address) -> str:
    """The `Host` header. It lacks the scheme's own port, with which some servers know no host."""
    return urlsplit(address.url).netloc.removesuffix(":443" if address.tls else ":80")


def _seconds_asked(retry_after: str) -> float:
    """The wait in a `Retry-After` header, which has seconds or a date. 0 if it has neither.

    >>> _seconds_asked("120"), _seconds_asked("Fri, 31 Dec 1999 23:59:59 GMT"), _seconds_asked("?")
    (120.0, 0.0, 0.0)
    """
    seconds = 0.0
    with suppress(ValueError, OverflowError):
        if retry_after.strip().isdecimal():
            seconds = float(retry_after)
        else:
            seconds = parsedate_to_datetime(retry_after).timestamp() - time.time()
    return min(max(seconds, 0.0), _LONGEST_WAIT_SECONDS)
