"""Reading users' logs and writing results. See docs/logs.md."""

from streamcat.config.log_format import LogFormat
from streamcat.formats.results.table import results_table
from streamcat.logs.files.parquet import partitions
from streamcat.logs.frames import batch_from_table
from streamcat.logs.log import Log, open_log
from streamcat.logs.output import atomic_output
from streamcat.logs.result_files import open_results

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
