"""One connection by `openssl s_client` or `s_server`, and what its trace shows."""

import os
import re
import select
import subprocess
from contextlib import contextmanager, suppress

from support.peers import program

_PATIENCE_S = 60


class Talk:
    def __init__(self, process):
        self._process, self.text = process, ""

    def say(self, data):
        with suppress(BrokenPipeError):
            os.write(self._process.stdin.fileno(), data)

    def until(self, pattern, start=0):
        """Read until `pattern` shows, or openssl ends. No verdict rests on a time limit."""
        while not (found := re.compile(pattern).search(self.text, start)):
            assert select.select([self._process.stdout], [], [], _PATIENCE_S)[0], f"no {pattern} in:\n{self.text}"
            if not (more := os.read(self._process.stdout.fileno(), 1 << 16)):
                break
            self.text += more.decode("latin-1")
        return bool(found)

    def message(self, name):
        """The decoded text of the first such handshake message, or nothing."""
        found = re.search(rf"^    {name}, Length=\d+\n((?:      .*\n)*)", self.text, re.MULTILINE)
        return found[1] if found else ""

    def field(self, name, pattern):
        found = re.search(pattern, self.message(name))
        return found[1] if found else None

    def received(self, pattern):
        """Whether a record from the peer matches."""
        records = re.split(r"(?=(?:Sent|Received) (?:TLS )?Record\n)", self.text)
        return any(re.search(pattern, each) for each in records if each.startswith("Received"))

    @property
    def got_fatal_alert(self):
        return self.received("Level=fatal")


@contextmanager
def openssl(*words):
    command = [program("stdbuf"), "-oL", program("openssl"), *map(str, words), "-trace"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, env=os.environ | {"OPENSSL_CONF": os.devnull}, **pipes) as process:
        try:
            yield Talk(process)
        finally:
            process.kill()
