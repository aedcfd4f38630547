"""A real Mosquitto beside the simulated clock."""

import getpass
import os
import shutil
import socket
import subprocess
import time

from smgwkit.base.errors import LinkError
from smgwkit.link.ports import free_address

PROGRAM = shutil.which("mosquitto", path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"]))
_PATIENCE_S = 60


class Mosquitto:
    """Its calls block, so that simulated time stands still meanwhile."""

    def __init__(self, folder):
        self.address = free_address()
        self._config = folder / "mosquitto.conf"
        self._process = self._status = None
        settings = [f"user {getpass.getuser()}", f"listener {self.address.port} 127.0.0.1", "allow_anonymous true"]
        self._config.write_text("\n".join([*settings, "max_queued_messages 0", "set_tcp_nodelay true", ""]))

    def start(self):
        self._process = subprocess.Popen([PROGRAM, "-c", self._config], stderr=subprocess.DEVNULL)
        self._status = os.open(f"/proc/{self._process.pid}/stat", os.O_RDONLY)
        self._wait_until(self._listens, "listen")

    def close(self, *, by_kill=True):
        if process := self._process:
            self._process = None
            os.close(self._status)
            process.kill() if by_kill else process.terminate()
            process.wait()

    def come_to_rest(self):
        """It has one thread, which sleeps only to wait for its sockets, and Linux wakes it within the sending call.

        So once it sleeps, it has answered all that was sent to it.
        """
        if self._process:
            self._wait_until(lambda: os.pread(self._status, 64, 0).rpartition(b") ")[2][:1] == b"S", "come to rest")

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex((self.address.host, self.address.port)) == 0

    def _wait_until(self, is_done, what):
        end_s = time.monotonic() + _PATIENCE_S
        while not is_done():
            if self._process.poll() is not None or time.monotonic() > end_s:
                raise LinkError(f"Mosquitto does not {what}; its exit status is {self._process.returncode}")
            time.sleep(5e-5)
