"""Reading trades from Kafka, and sending files to it."""
