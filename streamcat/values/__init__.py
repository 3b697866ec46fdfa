"""What a label, a number and a time are, at every door, and events in columns."""
