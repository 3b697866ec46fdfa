"""Reading users' logs and writing results. See docs/logs.md."""

from streamcat.logs.format import LogFormat
from streamcat.logs.log import Log, batch_from_table, open_log, partitions
from streamcat.logs.output import atomic_output
from streamcat.logs.results import open_results, results_table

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
