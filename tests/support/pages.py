"""For the tests of the live page."""

import os
from contextlib import contextmanager
from pathlib import Path

from streamcat import Client
from tests.support.processes import ServeProcess, free_port

DATA = Path(__file__).parents[2] / "replay_data"
PHONE = {"width": 390, "height": 700}


@contextmanager
def served(folder, *flags):
    """Yields a service whose page may acknowledge, and a client of it."""
    flags = (*flags, "--http", free_port(), "--http-acknowledge")
    with ServeProcess(folder, *flags) as service, Client(service.endpoint) as client:
        yield service, client


def picture(page, name):
    """Save a screenshot, for whoever works on the page and names a folder for them."""
    if folder := os.environ.get("STREAMCAT_SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"))
