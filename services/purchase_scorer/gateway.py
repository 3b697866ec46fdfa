"""Publishes the cracker panel to an MQTT or Kafka topic, a purchase a message, as tills would."""

import argparse
import json
import time
from collections.abc import Callable
from urllib.parse import SplitResult, urlsplit

from feeder import purchases

from streamcat import Client

Publish = Callable[[str, str], object]  # a household and its purchase; returns once it is taken


def to_mqtt(place: SplitResult) -> Publish:
    from paho.mqtt.client import CallbackAPIVersion
    from paho.mqtt.client import Client as MqttClient

    client, topic = MqttClient(CallbackAPIVersion.VERSION2), place.path[1:]
    client.connect(place.hostname, place.port)
    client.loop_start()
    return lambda household, text: client.publish(
        topic.replace("{entity}", household), text, qos=1
    ).wait_for_publish()


def to_kafka(place: SplitResult) -> Publish:
    from confluent_kafka import Producer

    producer = Producer({"bootstrap.servers": place.netloc, "enable.idempotence": True})

    def publish(household: str, text: str) -> None:
        producer.produce(place.path[1:], text, key=household)  # the key keeps a household's order
        producer.flush()

    return publish


def settled_position(client: Client) -> int:
    """How many purchases the service has, once the broker has handed over any that it held."""
    before = None
    while (now := client.stats()["position"]) != before:
        before = now
        time.sleep(1)
    return now


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("feed", nargs="?", default="mqtt://127.0.0.1:5722/shop/purchases")
    parser.add_argument(
        "--connect", default="tcp://127.0.0.1:5720", help="only to ask how far it is"
    )
    parser.add_argument("--rate", type=float, default=20, help="purchases a second; 0 is no limit")
    args = parser.parse_args()

    place, ways = urlsplit(args.feed), {"mqtt": to_mqtt, "kafka": to_kafka}
    if place.scheme not in ways:
        parser.error("the shop's feed is mqtt://HOST:PORT/TOPIC or kafka://HOST:PORT/TOPIC")
    publish, log = ways[place.scheme](place), purchases()
    with Client(args.connect, timeout=None) as client:
        done = settled_position(client)
    for household, choice_and_offers in log[done:]:
        publish(household, json.dumps({"household": household, **choice_and_offers}))
        if args.rate > 0:
            time.sleep(1 / args.rate)
    print(f"All {len(log):,} purchases have been published.", flush=True)


if __name__ == "__main__":
    main()
