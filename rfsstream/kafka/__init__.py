"""Talking to Kafka: connections, topics, and the clients behind the commands."""
