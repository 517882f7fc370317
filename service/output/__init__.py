"""What a daemon sends to Kafka."""
