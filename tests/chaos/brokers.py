"""The Kafka under a trial: one broker, or several that replicate everything."""

from contextlib import ExitStack, contextmanager

from rfsstream.local.broker import LocalBroker


@contextmanager
def running_brokers(directory, count, own_controller=False, jars=()):
    """The cluster's nodes. The first is the controller, and the last is a broker."""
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
        nodes = []
        for number in range(count + own_controller):
            node = LocalBroker(
                directory / f"kafka-{number}",
                properties=properties,
                joining=nodes[0] if nodes else None,
                controller_only=own_controller and not nodes,
                jars=jars,
            )
            nodes.append(stack.enter_context(node))
        yield nodes
