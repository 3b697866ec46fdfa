"""The ZeroMQ service and its clients. The messages are in docs/protocol.md."""
