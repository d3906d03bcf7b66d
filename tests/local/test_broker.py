"""The local broker, seen through another client: librdkafka."""

import os
import signal
import socket
import subprocess
import uuid
from contextlib import closing, contextmanager

import psutil
import pytest
from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, ConfigResource

from rfsstream.errors import RfsstreamError
from rfsstream.local.broker import LocalBroker
from tests.support.commands import PROGRAM
from tests.support.security import MECHANISMS
from tests.support.topics import client_settings
from tests.support.waiting import wait_until

COMMAND = [*PROGRAM, "broker"]


def write(address, topic, value, **settings):
    producer = Producer({**client_settings(address), **settings})
    producer.produce(topic, value)
    assert producer.flush(60) == 0


def read(address, topic, count):
    with closing(Consumer({**client_settings(address), "group.id": "unused"})) as consumer:
        consumer.assign([TopicPartition(topic, 0, OFFSET_BEGINNING)])
        return [record.value() for record in consumer.consume(count, timeout=60)]


@contextmanager
def running_command(data_dir):
    """The command's process, the address that it printed, and the processes that it started."""
    arguments = [*COMMAND, "--port", "0", "--data-dir", data_dir]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as command:
        try:
            word, address = command.stdout.readline().split()
            assert word == "ready"
            yield command, address, psutil.Process(command.pid).children(recursive=True)
        finally:
            command.kill()


def ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_the_command_keeps_records_across_sigterm_and_leaves_nothing_after_sigkill(tmp_path):
    data_dir = tmp_path / "données, with spaces"
    with running_command(data_dir) as (command, address, children):
        sockets = [each for child in children for each in child.net_connections()]
        assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}
        write(address, "kept", b"first")
        with pytest.raises(RfsstreamError, match="another broker is using"):
            LocalBroker(data_dir).start()
        command.terminate()
        assert command.wait(60) == 0
        assert command.stdout.read() == ""
        assert all(map(ended, children))
    assert (data_dir / "topics" / ".kafka_cleanshutdown").exists()

    with running_command(data_dir) as (command, address, children):
        assert read(address, "kept", 1) == [b"first"]
        command.kill()
        wait_until(lambda: all(map(ended, children)), timeout=10)


def test_a_crash_is_reported_and_the_broker_restarts_on_its_port(tmp_path):
    with LocalBroker(tmp_path) as kafka:
        address = kafka.address
        write(address, "kept", b"first")
        os.kill(kafka.pid, signal.SIGKILL)
        with pytest.raises(RfsstreamError, match="Kafka ended with status -9"):
            kafka.watch()
        kafka.kill()
        kafka.start()
        assert read(address, "kept", 1) == [b"first"]


def test_a_taken_port_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        result = subprocess.run(
            [*COMMAND, "--port", port], cwd=tmp_path, capture_output=True, text=True
        )
    assert (result.returncode, result.stdout) == (1, "")
    assert f"127.0.0.1:{port}: address already in use" in result.stderr
    assert not list(tmp_path.iterdir())


def test_kafkas_own_complaint_is_passed_on(tmp_path):
    with pytest.raises(RfsstreamError, match=r"Invalid value many for .*num\.partitions"):
        LocalBroker(tmp_path, properties={"num.partitions": "many"}).start()


def test_a_data_directory_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(RfsstreamError, match=r"Not a directory.*file"):
        LocalBroker(tmp_path / "file" / "data").start()


def test_only_committed_transactions_are_read(broker):
    topic = uuid.uuid4().hex
    producer = Producer({**client_settings(broker), "transactional.id": topic})
    producer.init_transactions(60)
    for value, end in (b"no", producer.abort_transaction), (b"yes", producer.commit_transaction):
        producer.begin_transaction()
        producer.produce(topic, value)
        producer.flush(60)
        end(60)
    assert read(broker, topic, 1) == [b"yes"]


def test_old_records_are_never_deleted(broker):
    topic = ConfigResource("topic", uuid.uuid4().hex)
    write(broker, topic.name, b"")
    client = AdminClient(client_settings(broker))
    assert client.describe_configs([topic])[topic].result(60)["retention.ms"].value == "-1"


@pytest.mark.parametrize("codec", ["gzip", "snappy", "lz4", "zstd"])
def test_compressed_records_are_accepted(broker, codec):
    topic, value = uuid.uuid4().hex, b"compressible " * 100
    write(broker, topic, value, **{"compression.type": codec})
    assert read(broker, topic, 1) == [value]


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_the_secure_listener_admits_its_user(broker, secure_broker, mechanism):
    topic = uuid.uuid4().hex
    login = {
        "security.protocol": "SASL_SSL",
        "ssl.ca.location": str(secure_broker.ca_file),
        "sasl.mechanism": mechanism,
        "sasl.username": secure_broker.username,
        "sasl.password": secure_broker.password,
    }
    write(secure_broker.address, topic, b"secret", **login)
    assert read(broker, topic, 1) == [b"secret"]
