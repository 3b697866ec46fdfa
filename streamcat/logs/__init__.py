"""Reading users' logs and writing results. See docs/logs.md."""

from streamcat.logs.format import LogFormat
from streamcat.logs.formats.parquet import partitions
from streamcat.logs.frames import batch_from_table
from streamcat.logs.log import Log, open_log
from streamcat.logs.output import atomic_output
from streamcat.logs.results.files import open_results
from streamcat.logs.results.table import results_table

__all__ = [
    "Log",
    "LogFormat",
    "atomic_output",
    "batch_from_table",
    "open_log",
    "open_results",
    "partitions",
    "results_table",
]
