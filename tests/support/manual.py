"""Reading the README and the docs, and typing their commands as a reader would."""

import os
import re
import shlex
import subprocess
import sys
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from smgwkit.link.ports import free_address
from support.peers import program, running, wait_until

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
_FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
_SERVER = re.compile(r"smgwkit (lab up|(gwa|gateway|aemp|ems) run) |mosquitto ")
_READY = "running|is ready|started: |the console and the API are at"


@dataclass(frozen=True)
class Block:
    page: str
    line: int
    language: str
    text: str

    def __str__(self):
        return f"{self.page}:{self.line}"

    @property
    def commands(self):
        lines = self.text.replace("\\\n", " ").splitlines()
        if self.language == "console":
            lines = [line[2:] for line in lines if line.startswith("$ ")]
        return [command for line in lines if (command := re.sub(r"(^|\s)# .*", "", line).strip())]


def blocks(*languages, page=None):
    return [
        Block(path.name, text.count("\n", 0, match.start()) + 1, *match.groups())
        for path in PAGES
        if page in (None, path.name)
        for text in [path.read_text(encoding="utf-8")]
        for match in _FENCE.finditer(text)
        if match[1] in languages
    ]


def commands(page=None):
    return [command for block in blocks("sh", "console", page=page) for command in block.commands]


def prose(path):
    return _FENCE.sub("", path.read_text(encoding="utf-8"))


def anchors(path):
    """As GitHub derives them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(path), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


class Terminal:
    """Runs commands in the current folder. Servers stay up until `stack` closes, and every port becomes a free one."""

    def __init__(self, smgwkit, stack):
        self._smgwkit, self._stack = smgwkit, stack
        self.ports = defaultdict(lambda: free_address().port)
        self.servers = {}

    def on_free_ports(self, text):
        return re.sub(r"(?:(?<=127\.0\.0\.1:)|(?<=^listener ))\d+", self._port, text, flags=re.MULTILINE)

    def _port(self, match):
        return str(self.ports[int(match[0])])

    def type(self, command, status=0):
        command = self.on_free_ports(command)
        if command.startswith("smgwkit keys create"):
            command += " --kdf-cost 10"  # Trying a PIN is slow on purpose.
        if _SERVER.match(command):
            return self._start(command)
        if command.startswith("smgwkit "):
            command, _, target = command.partition(" > ")
            ran = self._smgwkit(*shlex.split(command)[1:])
            assert ran.status == status, f"{command}\n{ran.out}{ran.err}"
            if target:
                Path(target).write_text(ran.out)
            return ran.out
        ran = subprocess.run(["sh", "-ec", f"{command}\necho; pwd"], capture_output=True, text=True)
        assert ran.returncode == status, f"{command}\n{ran.stderr}"
        os.chdir(ran.stdout.splitlines()[-1])
        return ran.stdout

    def _start(self, command):
        name, *words = shlex.split(command)
        first = [sys.executable, "-m", "smgwkit.cli"] if name == "smgwkit" else [program(name)]
        log = Path(f"server-{len(self.servers)}.log").absolute()
        output = self._stack.enter_context(log.open("w"))
        process = self._stack.enter_context(running(*first, *words, stdout=output, stderr=subprocess.STDOUT))
        self.servers[command] = process, log
        wait_until(
            lambda: process.poll() is not None or re.search(_READY, log.read_text()),
            command,
        )
        assert process.poll() is None, log.read_text()
        return log.read_text()
