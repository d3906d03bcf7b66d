"""SASL over TLS, for the worker and for every command."""

import base64
import json

import pytest
import trustme

from rfsstream.kafka import client
from rfsstream.kafka.security import PASSWORD_VARIABLE
from tests.support.commands import run_program, spawn_program, write_events
from tests.support.deployment import DETECTOR
from tests.support.driver import stream
from tests.support.forking import ForkedWorker
from tests.support.security import MECHANISMS
from tests.support.topics import read, unique_name
from tests.support.waiting import wait_until

WRONG = "not-the-password"


def flags(listener, mechanism="PLAIN", ca_file=None):
    sasl = ["--sasl-mechanism", mechanism, "--sasl-username", listener.username]
    return ["--tls-ca", ca_file or listener.ca_file, *sasl]


def assert_no_secret(text, listener, password):
    plain_token = f"{listener.username}\0{listener.username}\0{password}".encode()
    for form in (password, password.encode().hex(), base64.b64encode(plain_token).decode()):
        assert form not in text


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_the_worker_and_every_command_sign_in(broker, secure_broker, tmp_path, mechanism):
    name, password_file = unique_name(), tmp_path / "password"
    password_file.write_text(secure_broker.password + "\n")
    security = flags(secure_broker, mechanism)
    kafka = ["--broker", secure_broker.address, "--name", name, *security]
    kafka += ["--sasl-password-file", password_file]
    debug = {"RFSSTREAM_LOG_LEVEL": "debug"}
    env = debug | {PASSWORD_VARIABLE: secure_broker.password}
    own = [DETECTOR, "--partitions=1", *security]
    with ForkedWorker(secure_broker.address, name, tmp_path, *own, env=env) as worker:
        events = write_events(tmp_path / "events.jsonl", stream(60, odd_every=50))
        sending = run_program("send", events, *kafka)
        assert sending.status == 0, sending.err
        read(broker, f"{name}.scores", at_least=60)
        expected = read(broker, f"{name}.alarms", at_least=2)
        following = spawn_program("alarms", "--no-follow", *kafka, env=debug)
        assert list(map(json.loads, following.out.splitlines())) == expected
        answering = run_program("feedback", expected[0]["incident"], "true-alarm", *kafka)
        wait_until(lambda: worker.metric("rfsstream_alarm_verdicts_total"), answering.err)
        inspecting = run_program("inspect", "a", *kafka)
        assert json.loads(inspecting.out)["key"] == "a"
        metrics = worker.get("/metrics")[1]
        worker.stop()
    assert "Authenticated as" in worker.log  # the libraries' logs are on
    said = [worker.log, metrics, following.err, sending.err, answering.err, inspecting.err]
    assert_no_secret("".join(said), secure_broker, secure_broker.password)


@pytest.fixture
def stranger(tmp_path):
    """An authority that did not sign the broker's certificate."""
    trustme.CA().cert_pem.write_to_path(path := tmp_path / "stranger.pem")
    return path


@pytest.mark.parametrize("command", ["send", "alarms", "feedback", "inspect"])
@pytest.mark.parametrize("mechanism", MECHANISMS[:2])
def test_commands_tell_a_wrong_password_from_an_untrusted_certificate(
    secure_broker, stranger, tmp_path, monkeypatch, command, mechanism
):
    monkeypatch.setenv(PASSWORD_VARIABLE, WRONG)
    monkeypatch.setattr("rfsstream.cli.actions.alarms.configure_logs", lambda *_: None)
    arguments = {
        "send": [write_events(tmp_path / "events.jsonl", stream(1))],
        "feedback": ["id", "true-alarm"],
        "inspect": ["a"],
    }.get(command, [])
    for ca_file, cause in ((None, "wrong user name or password"), (stranger, "is not trusted")):
        security = flags(secure_broker, mechanism, ca_file)
        done = run_program(command, *arguments, "--broker", secure_broker.address, *security)
        assert done.status == 1
        assert cause in done.err
        assert_no_secret(done.err, secure_broker, WRONG)


def test_the_worker_tells_them_apart_too(secure_broker, stranger, tmp_path):
    env = {PASSWORD_VARIABLE: WRONG, "RFSSTREAM_LOG_LEVEL": "debug"}
    workers = {}
    for ca_file, cause in ((None, "wrong user name or password"), (stranger, "is not trusted")):
        own = [DETECTOR, *flags(secure_broker, ca_file=ca_file)]
        worker = ForkedWorker(secure_broker.address, "unused", tmp_path / cause, *own, env=env)
        workers[cause] = worker.start(ready=False)
    for cause, worker in workers.items():
        assert worker.process.wait(120) == 1
        assert cause in worker.log.splitlines()[-1]
        assert_no_secret(worker.log, secure_broker, WRONG)


def test_settings_that_do_not_match_the_port_are_named(broker, secure_broker, monkeypatch):
    monkeypatch.setattr(client, "_PATIENCE_AT_START", 0)
    monkeypatch.setenv(PASSWORD_VARIABLE, secure_broker.password)
    tls = ["--tls-ca", secure_broker.ca_file]
    for address, settings, hint in (
        (secure_broker.address, [], "TLS"),
        (secure_broker.address, tls, "SASL"),
        (broker, tls, "TLS"),
        (broker, ["--sasl-username", "someone"], "SASL"),
    ):
        done = run_program("inspect", "a", "--broker", address, *settings)
        assert done.status == 1
        assert hint in done.err


def test_a_password_in_the_broker_s_address_is_not_shown():
    done = run_program("inspect", "a", "--broker", f"kafka://someone:{WRONG}@127.0.0.1:1")
    assert done.status == 2
    assert WRONG not in done.err
