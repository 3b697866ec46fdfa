"""Limits on input, shared by every door to the engine."""

MAX_TEXT_BYTES = 1024  # an entity, a label or a channel name, in UTF-8
MAX_CHANNELS = 128
MAX_LABELS = 254  # modelled per channel; a code fits one byte
MAX_ITEMS = 1024  # in one basket, or labels with an offer in one event
MAX_COUNT = 2**53  # beyond it a float no longer holds every whole number
