"""Threads for requests that block. Unlike a pool's, they do not hold up the exit."""

import asyncio
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

__all__ = ["in_thread"]

T = TypeVar("T")
_Task = tuple[Future[Any], Callable[..., Any], tuple[Any, ...]]

_MOST_IDLE = 4

_idle: list["queue.SimpleQueue[_Task]"] = []  # the inbox of each thread that has nothing to do


async def in_thread(work: Callable[..., T], *arguments: Any) -> T:
    """Do the work in an idle thread, or else in a new one."""
    done = Future[T]()
    done.set_running_or_notify_cancel()
    try:
        inbox = _idle.pop()
    except IndexError:
        inbox = queue.SimpleQueue()
        threading.Thread(target=_serve, args=[inbox], name="streamcat-request", daemon=True).start()
    inbox.put((done, work, arguments))
    return await asyncio.wrap_future(done)


def _serve(inbox: "queue.SimpleQueue[_Task]") -> None:
    while True:
        _do(*inbox.get())
        if len(_idle) >= _MOST_IDLE:
            return
        _idle.append(inbox)


def _do(done: Future[Any], work: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    try:
        done.set_result(work(*arguments))
    except Exception as error:
        done.set_exception(error)
