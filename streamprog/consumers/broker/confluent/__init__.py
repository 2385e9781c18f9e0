"""The broker interface on confluent-kafka, which wraps librdkafka. It is an optional extra."""
