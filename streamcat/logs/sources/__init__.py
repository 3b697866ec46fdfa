"""Several tables as one log. See docs/logs.md.

`tables.py` reads each table, `merging.py` puts their rows in one order, and `index.py` keeps on
the disk what must be looked up by entity.
"""

from streamcat.logs.sources.files import files_of
from streamcat.logs.sources.merging import open_sources

__all__ = ["files_of", "open_sources"]
