import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data() -> Path:
    """The folder of real public logs."""
    folder = os.environ.get("STREAMCAT_DATA")
    if not folder:
        pytest.skip("STREAMCAT_DATA does not name the folder of real logs")
    return Path(folder)
