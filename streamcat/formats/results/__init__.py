"""Results as tables, lines and files."""
