"""Headless Chromium, for the tests."""

import os
import shutil

# The browser may reach nothing but the test's own server.
FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


def chromium_path() -> str | None:
    return os.environ.get("STREAMCAT_CHROMIUM") or shutil.which("chromium")
