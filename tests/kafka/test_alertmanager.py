"""The forwarder, against a real Alertmanager, and a recorder where each request matters."""

import asyncio
from contextlib import contextmanager
from datetime import timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread
from time import sleep

import msgspec
import pytest
import yaml

from rfsstream import Monitor
from rfsstream.errors import RfsstreamError, SettingsError
from rfsstream.kafka import alertmanager as forwarder
from rfsstream.local.processes import LOOPBACK, free_port
from rfsstream.pipeline.messages import Alarm
from tests.support.http import get_json
from tests.support.locating import register
from tests.support.servers import ALERTMANAGER_CONFIG, alertmanager
from tests.support.waiting import wait_until

SHORTEST = forwarder.SHORTEST


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setattr(forwarder, "TICK_SECONDS", 0.02)
    monkeypatch.setattr(forwarder, "SHORTEST", timedelta(0))


def alarm(kind, incident, key="gate-7", cause="count"):
    return Alarm(
        schema=1,
        id="1",
        key=key,
        time=3,
        detector="calibrated",
        status="scored",
        n=31,
        statistic=27.4,
        p_value=1e-5,
        alarm=kind != "resolved",
        checks={},
        type=kind,
        incident=incident,
        cause=cause,
        summary="31 points, expected 5 to 17",
        reason="recovered" if kind == "resolved" else None,
    )


@contextmanager
def forwarding(url, history=()):
    """Runs the forwarder in a thread, and gives a function that publishes more alarms."""
    loop, live, caught_up = asyncio.new_event_loop(), asyncio.Queue(), asyncio.Event()

    async def alarms():
        for each in history:
            yield each
            await asyncio.sleep(0)
        caught_up.set()
        while batch := await live.get():
            for each in batch:
                yield each

    def publish(*batch):
        loop.call_soon_threadsafe(live.put_nowait, batch)

    task = loop.create_task(forwarder.forward(alarms(), caught_up, url, "gates"))
    thread = Thread(target=loop.run_until_complete, args=[asyncio.wait([task])])
    thread.start()
    try:
        yield publish
    finally:
        publish()
        thread.join()
        loop.close()
        task.result()


@contextmanager
def recorder(status=200):
    """A server's URL, and the alerts posted to it."""
    received = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            posted = msgspec.json.decode(body)
            alerts = posted["alerts"] if isinstance(posted, dict) else posted  # as a webhook
            received.extend({**alert, "path": self.path} for alert in alerts)
            self.send_response(status)
            self.send_header("Location", "/elsewhere")
            self.end_headers()

    with HTTPServer((LOOPBACK, 0), Handler) as server:
        Thread(target=server.serve_forever, args=[0.02]).start()
        try:
            yield f"http://{LOOPBACK}:{server.server_port}", received
        finally:
            server.shutdown()


def steps(received):
    return [(a["labels"]["incident"], a["annotations"].get("reason", "firing")) for a in received]


@pytest.fixture
def address():
    return f"{LOOPBACK}:{free_port()}"


def firing(address):
    alerts = get_json(f"http://{address}/api/v2/alerts")
    return {alert["labels"]["incident"]: alert for alert in alerts}


def test_an_incident_fires_then_resolves(address, tmp_path):
    key = 'Zürich "<b>"\n'
    with alertmanager(address, tmp_path), forwarding(f"http://{address}") as publish:
        publish(alarm("opened", "a", key), alarm("ongoing", "a", key, "location"))
        publish(alarm("opened", "b", key=""))
        wait_until(lambda: firing(address).keys() == {"a", "b"})
        alert = firing(address)["a"]
        assert alert["labels"] == {
            "alertname": "RfsstreamIncident",
            "pipeline": "gates",
            "key": key,
            "incident": "a",
        }
        assert alert["annotations"]["summary"] == "31 points, expected 5 to 17"
        assert alert["status"]["state"] == "active"
        assert alert["receivers"] == [{"name": "incidents"}]
        publish(alarm("resolved", "a", key))
        wait_until(lambda: firing(address).keys() == {"b"})


def test_brief_incidents_notify_through_the_shipped_routes(address, tmp_path, monkeypatch):
    config, pace = yaml.safe_load(ALERTMANAGER_CONFIG.read_text()), 8
    (route,) = config["route"]["routes"]
    for name in ("group_wait", "group_interval"):
        seconds = int(route[name].removesuffix("s"))
        assert seconds < SHORTEST.total_seconds()
        route[name] = f"{1000 * seconds // pace // 2}ms"  # halved again, for a loaded machine
    monkeypatch.setattr(forwarder, "SHORTEST", SHORTEST / pace)

    def notified(incident):
        return list(dict.fromkeys(a["status"] for a in sent if a["labels"]["incident"] == incident))

    with recorder() as (url, sent):
        config["receivers"][1]["webhook_configs"] = [{"url": url}]
        (path := tmp_path / "config.yml").write_text(yaml.safe_dump(config))
        with alertmanager(address, tmp_path, path), forwarding(f"http://{address}") as publish:
            for incident in "ab":  # the second joins a group that has had its first turn
                publish(alarm("opened", incident), alarm("resolved", incident))
                wait_until(lambda incident=incident: notified(incident))
            wait_until(lambda: notified("a") == notified("b") == ["firing", "resolved"])


def test_an_alert_keeps_its_incidents_region(monkeypatch):
    register(monkeypatch)
    alarms = []
    monitor = Monitor("locating", features=["x", "y"], on_alarm=alarms.append)
    monitor.observe_many([("a", [[3, 4]] * size) for size in (6, 7, 1)] + [("b", [[3, 4]] * 7)])
    with recorder() as (url, received), forwarding(url) as publish:
        publish(alarms[0])
        wait_until(lambda: received)
        publish(*alarms[1:])
        wait_until(lambda: len(received) == 3)
    opened, resolved = (a["annotations"] for a in received if a["labels"]["key"] == "a")
    assert opened["cause"] == "count"
    assert opened["summary"].endswith("; 521 points near x 3.00, y 4.00, expected 3")
    assert opened["region"] == resolved["region"] == '{"center":[3.0,4.0],"radius":[0.2,0.2]}'
    assert sum("region" in alert["annotations"] for alert in received) == 2


def test_alerts_outlast_their_lifetime_only_while_they_are_sent(address, tmp_path, monkeypatch):
    monkeypatch.setattr(forwarder, "RESEND_SECONDS", 0.1)
    monkeypatch.setattr(forwarder, "LIFETIME", timedelta(seconds=1))
    with alertmanager(address, tmp_path):
        with forwarding(f"http://{address}", [alarm("opened", "a")]):
            wait_until(lambda: firing(address))
            sleep(1.5)
            wait_until(lambda: firing(address))
        wait_until(lambda: not firing(address))


def test_an_absent_or_restarted_alertmanager_catches_up(address, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(forwarder, "RESEND_SECONDS", 0.5)
    with forwarding(f"http://user:hunter2@{address}", [alarm("opened", "a")]) as publish:
        wait_until(lambda: "Cannot send alerts" in caplog.text)
        with alertmanager(address, tmp_path):
            wait_until(lambda: firing(address).keys() == {"a"})
        publish(alarm("opened", "b"), alarm("opened", "c"), alarm("resolved", "b"))
        with alertmanager(address, tmp_path):
            wait_until(lambda: firing(address).keys() == {"a", "c"})
    assert "taking alerts again" in caplog.text
    assert "hunter2" not in caplog.text


def test_a_long_replay_pages_only_for_what_is_still_open():
    def history():
        yield alarm("opened", "open")
        yield alarm("opened", "ended")
        for _ in range(5):  # Together, many ticks long.
            yield from [alarm("ongoing", "ended")] * 500
            sleep(0.1)
        yield alarm("resolved", "ended")

    with recorder() as (url, received), forwarding(url, history()):
        wait_until(lambda: received)
    assert steps(received) == [("open", "firing")]


def test_a_brief_incident_still_fires_before_it_resolves():
    with recorder() as (url, received), forwarding(url, [alarm("opened", "a")]) as publish:
        wait_until(lambda: received)
        publish(alarm("opened", "b"), alarm("resolved", "b"))
    assert steps(received) == [("a", "firing"), ("b", "firing"), ("b", "recovered")]


def test_more_incidents_than_fit_a_request_all_arrive():
    history = [alarm("opened", str(number)) for number in range(1200)]
    with recorder() as (url, received), forwarding(url, history):
        pass
    assert steps(received) == [(each.incident, "firing") for each in history]


@pytest.mark.parametrize("path", ["/am", "/am/", "/am/api/v2/alerts"])
def test_a_path_prefix_is_kept(path):
    with recorder() as (url, received), forwarding(url + path, [alarm("opened", "a")]):
        pass
    assert [alert["path"] for alert in received] == ["/am/api/v2/alerts"]


@pytest.mark.parametrize("status", [301, 404, 503])
def test_a_refusal_is_logged_once_and_tried_again(status, caplog):
    with recorder(status) as (url, received), forwarding(url, [alarm("opened", "a")]):
        wait_until(lambda: len(received) >= 3)
    assert caplog.text.count(f"HTTP {status}") == 1


@pytest.mark.parametrize("url", ["", "localhost:9093", "ftp://localhost", "http://", "http://[:"])
def test_a_bad_url_is_refused(url):
    with pytest.raises(SettingsError, match="--alertmanager must be"), forwarding(url):
        pass


def test_a_failure_to_read_alarms_ends_the_forwarder():
    def history():
        yield alarm("opened", "a")
        raise RfsstreamError("the broker is gone")

    failure = pytest.raises(RfsstreamError, match="broker is gone")
    with recorder() as (url, received), failure, forwarding(url, history()):
        pass
    assert not received
