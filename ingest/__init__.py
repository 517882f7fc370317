"""Bytes to validated trades and bars: Kafka, feed decoders and file readers. Internal."""
