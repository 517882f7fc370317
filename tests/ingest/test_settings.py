import pytest
from pydantic import ValidationError

from tickspill.ingest.settings import KafkaSettings


def feed(**keys):
    return {"feeds": [{"topics": ["trades"], **keys}]}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (feed(format="bloomberg"), "choose from native"),
        (feed(calendar="MARS"), "unknown calendar"),
        (feed(timezone="Mars/Olympus"), "unknown time zone"),
        (feed(pattern="t.*"), "either `topics` or `pattern`"),
        (feed(topics=[], pattern="*"), "no regular expression"),
        (feed(topics=["a b"]), "no topic name"),
        (feed(stream="trade"), "belongs to the binance format"),
        ({"feeds": [{"topics": "a,b"}, {"topics": "b"}]}, "two feeds have the topic 'b'"),
        ({"bootstrap_servers": "kafka://localhost:1"}, "host:port"),
        ({"bootstrap_servers": "localhost:70000"}, "host:port"),
        ({"sasl_plain_password": "x"}, "set TICKSPILL_KAFKA_PASSWORD"),
        ({"security_protocol": "sasl_ssl"}, "needs `sasl_mechanism`"),
        ({"sasl_mechanism": "PLAIN"}, "need security_protocol"),
        ({"ssl_cafile": "ca.pem"}, "need security_protocol"),
    ],
)
def test_a_bad_key_says_what_to_do(keys, words):
    with pytest.raises(ValidationError, match=words):
        KafkaSettings(**keys)


def test_a_listed_topic_comes_before_a_pattern_which_must_match_all_of_the_name():
    settings = KafkaSettings(feeds=[{"pattern": ".*s"}, {"topics": ["trades"]}])
    topics = ("trades", "quotes", "quotes-old", "__consumer_offsets")
    assert [settings.feed_for(topic) for topic in topics] == [*settings.feeds[::-1], None, None]
