"""Bridges between a service and Kafka, MQTT, MLLP and webhooks. See docs/feeds.md."""
