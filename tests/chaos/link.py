"""A relay between one worker and one broker, which can be cut."""

import socket
import threading
from contextlib import suppress

from rfsstream.local.processes import LOOPBACK


class Link:
    """While `is_up` is clear, bytes wait, as they do in TCP when packets are lost. What was sent
    meanwhile arrives late, unless `reset` drops the connections."""

    def __init__(self, port):
        self._port, self._sockets = port, set()
        self._listener = socket.create_server((LOOPBACK, 0))
        self.port = self._listener.getsockname()[1]
        self.is_up = threading.Event()
        self.is_up.set()
        threading.Thread(target=self._accept, daemon=True).start()

    def reset(self):
        for each in list(self._sockets):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.reset()
        self.is_up.set()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                threading.Thread(target=self._relay, args=[near], daemon=True).start()

    def _relay(self, near):
        with near, suppress(OSError), socket.create_connection((LOOPBACK, self._port)) as far:
            self._sockets |= {near, far}
            back = threading.Thread(target=self._copy, args=[far, near], daemon=True)
            back.start()
            self._copy(near, far)
            back.join()
            self._sockets -= {near, far}

    def _copy(self, source, sink):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while (data := source.recv(1 << 18)) and self.is_up.wait():
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
