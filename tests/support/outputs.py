"""The output topics as their users see them, through kafka-python's own consumer."""

import json
from contextlib import closing

from kafka import KafkaConsumer, TopicPartition


def read_topic(address, topic):
    """Each message's key, JSON value and partition. There are none if the topic is missing."""
    with closing(
        KafkaConsumer(bootstrap_servers=address, allow_auto_create_topics=False)
    ) as client:
        if topic not in client.topics():
            return []
        parts = [TopicPartition(topic, number) for number in client.partitions_for_topic(topic)]
        client.assign(parts)
        client.seek_to_beginning()
        ends, found = client.end_offsets(parts), []
        while any(client.position(part) < end for part, end in ends.items()):
            for batch in client.poll(200).values():
                found += [
                    (m.key.decode(), m.value and json.loads(m.value), m.partition) for m in batch
                ]
    return found
