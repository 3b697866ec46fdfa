"""Limits on a log, beside those of `values.limits`, and the sizes in which it is read."""

MAX_ROW_BYTES = 2**20
MAX_COLUMNS = 16_384  # as many as a worksheet has
MAX_NESTING = 32
MAX_TITLE_ROWS = 100  # above the header
MAX_WORKBOOK_BYTES = 2**30  # unpacked; a workbook is the one format that is read whole
MAX_SHEET_CELLS = 50_000_000
MAX_TIED_ROWS = 2**20  # of one time, which are held back in case the next row has it too
MAX_HELD_VALUES = 5_000_000  # of a JSON document that is laid out by columns
MAX_HL7_BYTES = 2**24  # of one message, which may carry a document
MAX_FHIR_BYTES = 2**28  # of one resource or Bundle, which is held in memory

BATCH_EVENTS = 65_536
BLOCK_BYTES = 2**20
CHUNK_RECORDS = 16_384  # where records pass through Python objects
