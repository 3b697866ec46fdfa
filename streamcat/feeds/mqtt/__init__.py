"""MQTT, through paho-mqtt."""

from streamcat.feeds.mqtt.sink import MqttSink
from streamcat.feeds.mqtt.source import MqttSource

__all__ = ["MqttSink", "MqttSource"]
