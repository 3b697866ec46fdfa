"""Alerts as HTTP requests."""

import http.client
import urllib.error
import urllib.request
from collections.abc import Sequence
from typing import Any

from streamcat.feeds.address import Address
from streamcat.feeds.rejects import RejectsFile
from streamcat.feeds.settings import Bridging
from streamcat.feeds.sink import Item, Sink
from streamcat.version import __version__

_TIMEOUT_SECONDS = 10.0
_ABOUT_THE_BODY = (400, 413, 422)  # which would never be taken, and would hold up all behind it


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect would turn the POST into a GET, and could take the token elsewhere."""

    def redirect_request(self, *arguments: Any) -> None:
        return None


class Webhook(Sink):
    """One POST for each alert, in order."""

    most_alerts = 1

    def __init__(self, address: Address, settings: Bridging, rejects: RejectsFile) -> None:
        super().__init__(address, rejects)
        self._headers = {
            "Content-Type": "application/json",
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

    def probe(self) -> None:
        """Any request might page someone."""

    def close(self) -> None:
        """It keeps no connection."""

    def _attempt(self, items: Sequence[Item]) -> list[tuple[Item, str]]:
        for place, item in enumerate(items):
            if reason := self._post(item):
                return [(rest, reason) for rest in items[place:]]
        return []

    def _post(self, item: Item) -> str | None:
        request = urllib.request.Request(self.address.url, item[1], self._headers)
        try:
            self._opener.open(request, timeout=_TIMEOUT_SECONDS).close()
        except urllib.error.HTTPError as error:
            error.close()
            reason = f"HTTP {error.code}" + ", a redirect, which is not followed" * (
                error.code < 400
            )
            if error.code not in _ABOUT_THE_BODY:
                return reason
            self._give_up(item, reason)
        except http.client.HTTPException as error:  # whose text may quote the request
            return f"its answer is not HTTP, or is cut short ({type(error).__name__})"
        except OSError as error:
            return str(getattr(error, "reason", None) or error)
        return None
