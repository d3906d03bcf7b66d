"""The Kafka under a trial: one broker, or several that replicate everything."""

from contextlib import ExitStack, contextmanager

from rfsstream.local.broker import LocalBroker


@contextmanager
def running_brokers(directory, count):
    """The brokers. The first is also the controller, so faults are for the last."""
    properties = {
        "default.replication.factor": count,
        "offsets.topic.replication.factor": count,
        "transaction.state.log.replication.factor": count,
        "min.insync.replicas": count // 2 + 1,
        "transaction.state.log.min.isr": count // 2 + 1,
        # So that each broker coordinates some, and leads again soon after it is back.
        "offsets.topic.num.partitions": max(2, count),
        "transaction.state.log.num.partitions": max(2, count),
        "leader.imbalance.check.interval.seconds": 2,
    }
    properties = {name: str(value) for name, value in properties.items()}
    with ExitStack() as stack:
        brokers = []
        for number in range(count):
            first = brokers[0] if brokers else None
            broker = LocalBroker(directory / f"kafka-{number}", 0, properties, joining=first)
            brokers.append(stack.enter_context(broker))
        yield brokers
