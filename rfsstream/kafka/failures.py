"""Kafka's error codes: which will pass, and what to tell a user about those that will not."""

from aiokafka import errors

from rfsstream.errors import RfsstreamError

# Errors that a new client and a new fence will mend, beside those that aiokafka calls retriable.
_RETRIABLE = (
    errors.InvalidProducerEpoch,
    errors.InvalidProducerIdMapping,
    errors.InvalidTxnState,
    errors.OutOfOrderSequenceNumber,
    errors.DuplicateSequenceNumber,
    errors.UnknownProducerId,
    errors.ConcurrentTransactions,
    errors.TransactionCoordinatorFenced,
    errors.IllegalGenerationError,
    errors.UnknownMemberIdError,
    errors.BrokerNotAvailableError,
    errors.ReplicaNotAvailableError,
    errors.ListenerNotFound,
    errors.StaleLeaderEpochCodeError,  # aiokafka's name for NETWORK_EXCEPTION
    errors.UnknownError,  # also any code that is newer than aiokafka, such as PRODUCER_FENCED
)

_RESOURCES = {
    errors.TopicAuthorizationFailedError.errno: "topic",
    errors.GroupAuthorizationFailedError.errno: "group",
    errors.TransactionalIdAuthorizationFailed.errno: "transactional id",
}
_TOO_LARGE = (errors.MessageSizeTooLargeError.errno, errors.RecordListTooLargeError.errno)


class NotAuthorizedError(RfsstreamError):
    """An ACL is missing."""


class LogChangedError(errors.KafkaError):
    """A topic was replaced, or lost its end, while it was in use."""

    retriable = True


def is_retriable(error: BaseException) -> bool:
    """Whether starting again may mend this."""
    if isinstance(error, errors.KafkaError):
        return error.retriable or isinstance(error, _RETRIABLE)
    return isinstance(error, TimeoutError | ConnectionError)


def raise_for(code: int, subject: object = "", right: str = "Describe") -> None:
    """`subject` is a name or a topic's partition, and `right` is what the request needs on it."""
    if not code:
        return
    name = getattr(subject, "topic", subject)
    if resource := _RESOURCES.get(code):
        right = {"group": "Read", "transactional id": "Write"}.get(resource, right)
        raise NotAuthorizedError(
            f"this user needs more rights in Kafka: {right} on the {resource} {name}"
        )
    if code in _TOO_LARGE:
        raise RfsstreamError(f"a record is too large for {name}: raise its max.message.bytes")
    kind = errors.for_code(code)
    raise kind(subject if kind.errno == code else f"error {code} for {subject}")
