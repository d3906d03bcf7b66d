"""A real Apache Kafka on loopback, for trying things out and for tests."""

import base64
import os
import time
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

from rfsstream.errors import RfsstreamError, needs_extra
from rfsstream.local.java import find_java, kafka_class_path
from rfsstream.local.processes import LOOPBACK, TetheredProcess, free_port

with needs_extra("broker"):
    from filelock import FileLock, Timeout

START_TIMEOUT_SECONDS = 180

_JAVA_OPTIONS = [
    "-Xms128m",
    "-Xmx768m",
    "-XX:+UseSerialGC",
    "-XX:+ExitOnOutOfMemoryError",
    "-XX:-UsePerfData",
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dorg.slf4j.simpleLogger.dateTimeFormat=yyyy-MM-dd'T'HH:mm:ss.SSSXXX",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    # This logger writes the line below.
    "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info",
]
# The optimising compiler would take more CPU than it saves in a short life.
_QUICK_COMPILER_ONLY = "-XX:TieredStopAtLevel=1"
_STARTED = "Kafka Server started"

_PROPERTIES = {
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    # Small internal topics, which one node can hold.
    "offsets.topic.replication.factor": "1",
    "offsets.topic.num.partitions": "2",
    "transaction.state.log.replication.factor": "1",
    "transaction.state.log.min.isr": "1",
    "transaction.state.log.num.partitions": "2",
    "share.coordinator.state.topic.replication.factor": "1",
    "share.coordinator.state.topic.min.isr": "1",
    "num.network.threads": "2",
    "num.io.threads": "4",
    "log.cleaner.dedupe.buffer.size": str(16 << 20),
    # Short waits.
    "group.initial.rebalance.delay.ms": "0",
    "group.min.session.timeout.ms": "1000",
    "transaction.abort.timed.out.transaction.cleanup.interval.ms": "1000",
    "broker.heartbeat.interval.ms": "500",
    "log.cleaner.backoff.ms": "1000",
    # Retention goes by the records' own timestamps, so it would delete replayed history at once.
    "log.retention.ms": "-1",
}


class LocalBroker:
    """Kafka in a child process, which ends with this one. It can be stopped and started again.

    Port 0 picks a free port, and keeps it across restarts. `properties` override Kafka's settings,
    except that `listeners`, `advertised.listeners` and `listener.security.protocol.map` are added
    to the broker's own. With `optimising`, Java compiles as it does in production: slower for the
    first minutes under load, and faster after. With `joining`, this is one more broker in that
    running one's cluster. With `controller_only`, it is a controller for others to join, and no
    broker. `jars` is the class path of another release of Kafka.
    """

    def __init__(
        self,
        data_dir: Path,
        port: int = 0,
        properties: Mapping[str, str] | None = None,
        optimising: bool = False,
        joining: Self | None = None,
        controller_only: bool = False,
        jars: Sequence[Path] = (),
    ) -> None:
        self._data_dir = data_dir.absolute()
        self._port = port
        self._properties = dict(properties or {})
        self._java_options = _JAVA_OPTIONS + ([] if optimising else [_QUICK_COMPILER_ONLY])
        self._log = self._data_dir / "kafka.log"
        self._lock = FileLock(self._data_dir / "broker.lock", blocking=False, thread_local=False)
        self._process: TetheredProcess | None = None
        self._first: LocalBroker = joining or self  # it is the cluster's controller too
        self._cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        self._controller_only, self._jars = controller_only, jars
        self._controller, self._is_joined = "", False
        self._first._is_joined = joining is not None or self._first._is_joined

    @property
    def address(self) -> str:
        return f"{LOOPBACK}:{self._port}"

    @property
    def pid(self) -> int:
        """The id of the Java process."""
        if self._process is None:
            raise RfsstreamError("the broker is not running")
        return self._process.pid

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        """Return once the broker serves clients, or raise RfsstreamError to say why it cannot."""
        if self._process is not None:
            raise RfsstreamError("the broker is already running")
        try:
            self._launch()
        except BaseException as error:
            self.kill()
            if isinstance(error, OSError):
                raise RfsstreamError(f"cannot start the broker: {error}") from error
            raise

    def stop(self) -> None:
        """Shut down cleanly."""
        try:
            if self._process is not None:
                self._process.stop()
        finally:
            self.kill()

    def kill(self) -> None:
        """End at once, as in a crash."""
        if self._process is not None:
            self._process.kill()
            self._process = None
        self._lock.release()

    def watch(self) -> None:
        """Block for as long as the broker runs. Raise RfsstreamError if it ends by itself."""
        if self._process is not None:
            raise self._failure(f"Kafka ended with status {self._process.wait()}")

    def _launch(self) -> None:
        class_path = os.pathsep.join(map(str, self._jars or kafka_class_path()))
        java = [str(find_java()), *self._java_options, "-cp", class_path]
        self._claim_port_and_directory()
        config = self._write_config()
        self._log.write_bytes(b"")
        if not (self._data_dir / "topics" / "meta.properties").exists():
            cluster = self._first._cluster_id
            tool = ["kafka.tools.StorageTool", "format", f"--cluster-id={cluster}", "-c", config]
            if self._run([*java, *tool]).wait(START_TIMEOUT_SECONDS) != 0:
                raise self._failure("Kafka could not format its data directory")
        self._await_start(self._run([*java, "kafka.Kafka", config]))

    def _claim_port_and_directory(self) -> None:
        try:
            self._port = free_port(self._port)
        except OSError as error:
            raise RfsstreamError(
                f"cannot listen on {self.address}: {os.strerror(error.errno or 0).lower()}. "
                "Choose another port with --port."
            ) from error
        self._data_dir.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except Timeout:
            raise RfsstreamError(
                f"another broker is using {self._data_dir}. Stop it, or choose another --data-dir."
            ) from None

    def _write_config(self) -> str:
        listeners = advertised = f"PLAINTEXT://{self.address}"
        if self._controller_only:
            self._controller = self.address
            listeners = advertised = f"CONTROLLER://{self.address}"
            role = {"process.roles": "controller", "node.id": "1"}
        elif self._first is self:
            if not self._is_joined:  # or else other brokers know it by its port
                while (controller_port := free_port()) == self._port:
                    pass
                self._controller = f"{LOOPBACK}:{controller_port}"
            listeners += f",CONTROLLER://{self._controller}"
            role = {"process.roles": "broker,controller", "node.id": "1"}
        else:
            role = {"process.roles": "broker", "node.id": str(self._port)}
        properties = {
            **_PROPERTIES,
            **role,
            "controller.quorum.voters": f"1@{self._first._controller}",
            # Relative to Java's working directory: Kafka would split a full path at its commas.
            "log.dirs": "topics",
            **self._properties,
        }
        for name, own in {
            "listeners": listeners,
            "advertised.listeners": advertised,
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT",
        }.items():
            properties[name] = f"{own},{properties[name]}" if name in properties else own
        config = self._data_dir / "server.properties"
        config.touch(mode=0o600)  # The properties may hold passwords.
        config.write_text("".join(f"{k}={_escape(v)}\n" for k, v in properties.items()))
        return config.name

    def _run(self, command: list[str]) -> TetheredProcess:
        with self._log.open("ab") as log:
            self._process = TetheredProcess(command, cwd=self._data_dir, stdout=log, stderr=log)
        return self._process

    def _await_start(self, kafka: TetheredProcess) -> None:
        deadline = time.monotonic() + START_TIMEOUT_SECONDS
        while _STARTED not in self._log.read_text(errors="replace"):
            if kafka.wait(0.05) is not None:
                raise self._failure("Kafka ended while starting")
            if time.monotonic() > deadline:
                raise self._failure(f"Kafka did not start within {START_TIMEOUT_SECONDS} s")

    def _failure(self, what: str) -> RfsstreamError:
        lines = self._log.read_text(errors="replace").splitlines()
        without_stack_frames = [line for line in lines if line and not line.startswith("\t")]
        ending = "\n".join(without_stack_frames[-6:])
        return RfsstreamError(f"{what}. Its log, {self._log}, ends:\n{ending}")


def _escape(value: str) -> str:
    """The value as a Java properties file spells it: printable ASCII, or else UTF-16 escapes."""
    data = value.encode("utf-16-be")
    units = (int.from_bytes(data[at : at + 2]) for at in range(0, len(data), 2))
    return "".join(chr(u) if 32 <= u < 127 and chr(u) != "\\" else f"\\u{u:04x}" for u in units)
