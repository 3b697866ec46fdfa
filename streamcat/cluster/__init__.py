"""The engine's workers as Ray actors. See docs/cluster.md."""
