"""Running a file of examples/ by the commands at its top, as it is or with a few words changed."""

import hashlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from filelock import FileLock

from support.manual import ROOT
from support.peers import listens, program, unavailable, wait_until

EXAMPLES = ROOT / "examples"
OWN_PORTS, APPLICATION_PORT = r"\b(8883|8443|1443|1080)\b", r"\b7000\b"
_ENVIRONMENT = {"GOPROXY": "off", "GOFLAGS": "", "GOTOOLCHAIN": "local"}
_ENVIRONMENT["JAVA_TOOL_OPTIONS"] = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"  # A short run is faster so.
_NEEDS = {
    "haproxy": ["haproxy"],
    "nginx": ["nginx", "/usr/lib/nginx/modules/ngx_stream_module.so"],
    "mosquitto": ["mosquitto"],
    "-lgnutls": ["cc", "/usr/include/gnutls/gnutls.h"],
    "-lmbedtls": ["cc", "/usr/include/mbedtls/config.h"],  # Version 3 has no such file.
    "-lwolfssl": ["cc", "/usr/include/wolfssl/options.h"],
    "javac": ["javac", "java", "/usr/share/java/bctls.jar"],
    "go": ["go"],
    "node": ["node"],
}


@dataclass(frozen=True)
class Recipe:
    path: str
    """Below examples/. The files beside it come along."""
    edits: tuple[tuple[str, str, str], ...] = ()

    def changed(self, old, new, file=None):
        return replace(self, edits=(*self.edits, (file or Path(self.path).name, old, new)))

    def files(self):
        texts = {each.name: each.read_text() for each in (EXAMPLES / self.path).parent.iterdir() if each.is_file()}
        for name, old, new in self.edits:
            assert old in texts.setdefault(name, ""), f"{name} no longer has {old!r}"
            texts[name] = texts[name].replace(old, new) if old else texts[name] + new
        return texts

    def commands(self):
        """Those that prepare it, and then the one that runs it."""
        text = re.sub(r"\\\n\W*\s", "", self.files()[Path(self.path).name])
        return re.findall(r"^(?:#|//| \*)   \$ (.+)$", text, re.MULTILINE)


class Kitchen:
    """Prepares each recipe once a run, in a folder that all workers share."""

    def __init__(self, folder, pki_folder):
        self.folder, self.pki_folder = folder, pki_folder
        self.environment = os.environ | _ENVIRONMENT | {"GOCACHE": str(folder / "go-cache")}
        self.environment["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])

    def _lay_out(self, folder, files):
        folder.mkdir(parents=True)
        (folder / "pki").symlink_to(self.pki_folder)
        for name, text in files.items():
            (folder / name).write_text(text)

    def _prepare(self, steps, files):
        """Each step's result is kept under a digest of all that it may have read."""
        made = []
        for step in steps:
            words = step.split()
            read = [text for name, text in sorted(files.items()) if name in words or name.endswith(".h")]
            earlier = [each for each in made if each.name in words]
            # The commands at the top of a source do not change what it compiles to.
            digest = repr([step, earlier, [re.sub(r"   \$ (.*\\\n)*.*", "", text) for text in read]])
            folder = self.folder / hashlib.sha256(digest.encode()).hexdigest()[:16]
            with FileLock(f"{folder}.lock"):
                if not (folder / ".done").exists():
                    shutil.rmtree(folder, ignore_errors=True)
                    self._lay_out(folder, files)
                    for each in earlier:
                        (folder / each.name).symlink_to(each)
                    options = {"cwd": folder, "env": self.environment, "capture_output": True, "text": True}
                    ran = subprocess.run(["bash", "-eo", "pipefail", "-c", step], **options)
                    assert ran.returncode == 0, f"{step}\n{ran.stdout}{ran.stderr}"
                    (folder / ".done").touch()
            new = [each for each in folder.iterdir() if each.name not in (*files, ".done") and not each.is_symlink()]
            made += sorted(new)
        return made

    def library(self, source):
        [made] = self._prepare([f"cc -shared -fPIC -o preloaded.so {source.name}"], {source.name: source.read_text()})
        return made

    def set_up(self, recipe, folder, port, application_port=7000):
        """Lay the recipe out in `folder`, on other ports. Returns the program, not yet started."""

        def on_our_ports(text):
            text = re.sub(OWN_PORTS, str(port), text)
            return re.sub(APPLICATION_PORT, str(application_port), text)

        *steps, start = commands = recipe.commands()
        for need in (need for word in " ".join(commands).split() for need in _NEEDS.get(word, ())):
            if not need.startswith("/"):
                program(need)
            elif not Path(need).exists():
                unavailable(f"{need} is not installed")
        files = recipe.files()
        made = self._prepare(steps, files)
        self._lay_out(folder, {name: on_our_ports(text) for name, text in files.items()})
        for each in made:
            if each.suffix == ".map":  # nginx's list of gateways names the application's port.
                (folder / each.name).write_text(on_our_ports(each.read_text()))
            else:
                (folder / each.name).symlink_to(each)
        return Program(on_our_ports(start), folder, self.environment, port)


@dataclass(frozen=True)
class Program:
    command: str
    folder: Path
    environment: dict
    port: int

    @property
    def log(self):
        return (self.folder / "log").read_text(errors="replace")

    @contextmanager
    def running(self, *, listening=True, **options):
        """It runs in a session of its own, which holds its children too."""
        words = ["env", *shlex.split(self.command.replace("$PWD", str(self.folder)))]
        with (self.folder / "log").open("a") as log:
            options = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log, "env": self.environment} | options
            with subprocess.Popen(words, cwd=self.folder, start_new_session=True, **options) as process:
                try:
                    if listening:
                        wait_until(lambda: process.poll() is not None or listens(self.port), f"{words[1]} to listen")
                        assert process.poll() is None, self.log
                    yield process
                finally:
                    with suppress(ProcessLookupError):
                        os.killpg(process.pid, signal.SIGKILL)
