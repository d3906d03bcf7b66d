"""The faults. Each does its harm and returns; whatever it left dead is then started again."""

import json
import random
import shutil
import signal
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial

from rfsstream.local.broker import LocalBroker
from tests.chaos.cluster import Cluster, TrappedWorker
from tests.chaos.link import Link
from tests.support.admin import set_quota
from tests.support.waiting import wait_until

STEPS = ("begin", "produce", "add_offsets", "commit", "apply")
_QUOTAS = {"consumer_byte_rate": 200_000, "producer_byte_rate": 500_000}


@dataclass
class Scene:
    cluster: Cluster
    victim: TrappedWorker
    brokers: list[LocalBroker]  # the first is the controller
    replicas: int
    outage: float  # how long a broker that is away stays so
    rng: random.Random
    wait_for_output: Callable[[], None]

    @property
    def broker(self):
        return self.brokers[-1]


def kill(scene):
    scene.victim.kill()


def terminate(scene):
    scene.victim.stop()


def kill_before(step, scene):
    scene.victim.signal_before(step, signal.SIGKILL)
    scene.victim.process.wait()


def pause(scene):
    scene.victim.process.send_signal(signal.SIGSTOP)
    _resume_once_replaced(scene)


def pause_before(step, scene):
    scene.victim.signal_before(step, signal.SIGSTOP)
    _resume_once_replaced(scene)


def _resume_once_replaced(scene):
    _wait_until_replaced(scene)
    scene.victim.process.send_signal(signal.SIGCONT)


def _wait_until_replaced(scene):
    if others := [worker for worker in scene.cluster.workers if worker is not scene.victim]:
        scene.cluster.wait_shared_by(others)
    time.sleep(0.5)


def delete_data(scene):
    """From under a running worker, which may or may not notice before it is killed."""
    shutil.rmtree(scene.victim.data_dir, ignore_errors=True)
    time.sleep(1)
    scene.victim.kill()


def corrupt_data(scene):
    scene.victim.stop()
    scene.victim.corrupt_data(scene.rng)


def bad_disk(is_full, scene):
    victim = scene.victim
    victim.stop()
    victim.start_on_bad_disk(is_full)
    assert victim.process.wait(180) == 1, victim.log[-3000:]
    assert "data directory" in victim.log.splitlines()[-1], victim.log[-3000:]
    victim.mend_disk()


def scale(scene):
    """Down to one worker, up to all of them one at a time, and down again."""
    cluster = scene.cluster
    order = scene.rng.sample(cluster.workers, len(cluster.workers))
    up = range(1, len(order) + 1)
    for size in (*up, *reversed(up[:-1])):
        for worker in order[size:]:
            if worker.is_running:
                worker.stop()
        cluster.start(order[:size])


def restart_broker(scene):
    scene.broker.stop()
    scene.broker.start()


def kill_broker(scene):
    scene.broker.kill()
    scene.broker.start()


def take_broker_away(scene):
    scene.broker.kill()
    back = time.monotonic() + scene.outage
    workers = scene.cluster.workers
    if scene.replicas > 1:
        scene.wait_for_output()  # from every partition, through the other brokers
    else:
        wait_until(lambda: all(w.get("/readyz")[0] == 503 for w in workers), "one is still ready")
    while time.monotonic() < back:
        assert all(worker.get("/healthz")[0] == 200 for worker in workers)
        assert scene.replicas > 1 or all(w.get("/readyz")[0] == 503 for w in workers)
        time.sleep(0.5)
    scene.broker.start()


def kill_controller(scene):
    """Brokers serve on without one."""
    controller = scene.brokers[0]
    controller.kill()
    time.sleep(scene.outage / 6)
    controller.start()


def throttle(name, scene):
    """With a quota that is far too small for the traffic. No partition may have to start again."""
    address, workers = scene.broker.address, scene.cluster.workers

    def failures():
        return [worker.metric("rfsstream_checkpoint_failures_total") for worker in workers]

    before = failures()
    set_quota(address, name, _QUOTAS[name])
    time.sleep(scene.outage / 6)
    assert all(worker.get("/healthz")[0] == 200 for worker in workers)
    set_quota(address, name, None)
    scene.wait_for_output()
    assert failures() == before, "a quota made a partition start again"


def break_link(resets, scene):
    """Cut one worker off until it is replaced. What it sent meanwhile arrives late, or never."""
    victim = scene.victim
    with ExitStack() as stack:
        ports = [int(broker.address.rpartition(":")[2]) for broker in scene.brokers]
        links = {port: stack.enter_context(closing(Link(port))) for port in ports}
        victim.stop()
        victim.env["CHAOS_LINKS"] = json.dumps({port: link.port for port, link in links.items()})
        scene.cluster.start(scene.cluster.workers)
        scene.wait_for_output()
        for link in links.values():
            link.is_up.clear()
        _wait_until_replaced(scene)
        for link in links.values():
            if resets:
                link.reset()
            link.is_up.set()
        scene.cluster.wait_shared_by(scene.cluster.workers)
        victim.stop()
        del victim.env["CHAOS_LINKS"]


FAULTS = {
    "kill -9": kill,
    "SIGTERM": terminate,
    "pause": pause,
    **{f"kill before {step}": partial(kill_before, step) for step in STEPS},
    **{f"pause before {step}": partial(pause_before, step) for step in STEPS},
    "data deleted": delete_data,
    "data corrupt": corrupt_data,
    "disk full": partial(bad_disk, True),
    "disk read-only": partial(bad_disk, False),
    "scaling": scale,
    "broker restart": restart_broker,
    "broker kill": kill_broker,
    "broker away": take_broker_away,
    "controller kill": kill_controller,
    "fetch quota": partial(throttle, "consumer_byte_rate"),
    "produce quota": partial(throttle, "producer_byte_rate"),
    "link stalled": partial(break_link, False),
    "link reset": partial(break_link, True),
}


def schedule(seed, count):
    """Every kind comes once before any comes again."""
    rng, names = random.Random(seed), []
    while len(names) < count:
        names += rng.sample(list(FAULTS), len(FAULTS))
    return names[:count]
