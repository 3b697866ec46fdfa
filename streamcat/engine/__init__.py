"""The engine: it steps columnar batches, and has no sockets, files or clock."""
