"""The `streamcat` command, one module per subcommand."""
