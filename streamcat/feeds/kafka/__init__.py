"""Kafka, through confluent-kafka."""

from streamcat.feeds.kafka.sink import KafkaSink
from streamcat.feeds.kafka.source import KafkaSource

__all__ = ["KafkaSink", "KafkaSource"]
