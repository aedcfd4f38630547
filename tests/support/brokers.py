"""Real brokers on free loopback ports: Mosquitto, and a NATS cluster through its MQTT interface."""

import getpass
import subprocess
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from smgwkit.link.ports import free_address
from support.peers import program, running, wait_until


@dataclass
class Node:
    port: int
    process: subprocess.Popen

    @property
    def url(self):
        return f"mqtt://127.0.0.1:{self.port}"

    def kill(self):
        self.process.kill()
        self.process.wait()


@contextmanager
def mosquitto(folder, *settings, port=None, login=None):
    """`settings` are further lines of its config, and `login` is the one name and password that it takes."""
    port = port or free_address().port
    lines = [f"user {getpass.getuser()}", f"listener {port} 127.0.0.1", "max_queued_messages 0", "set_tcp_nodelay true"]
    lines.append(f"allow_anonymous {'false' if login else 'true'}")
    if login:
        subprocess.run([program("mosquitto_passwd"), "-b", "-c", folder / "passwords", *login], check=True)
        lines.append(f"password_file {folder / 'passwords'}")
    config = folder / f"mosquitto-{port}.conf"
    config.write_text("\n".join([*lines, *settings]) + "\n")
    with running(program("mosquitto"), "-c", config, port=port, stderr=subprocess.DEVNULL) as process:
        yield Node(port, process)


@contextmanager
def nats(folder, count=1):
    """The nodes of one cluster, once it has a leader."""
    ports = [[free_address().port for _ in ("client", "route", "mqtt")] for _ in range(count)]
    routes = ", ".join(f'"nats://127.0.0.1:{route}"' for _, route, _ in ports)
    logs = [folder / f"nats-{number}.log" for number in range(count)]
    with ExitStack() as stack:
        nodes = []
        for number, (client, route, mqtt) in enumerate(ports):
            cluster = f'cluster {{ name: fleet, listen: "127.0.0.1:{route}", routes: [{routes}] }}' if count > 1 else ""
            config = folder / f"nats-{number}.conf"
            config.write_text(
                f'server_name: node{number}\nlisten: "127.0.0.1:{client}"\nlog_file: "{logs[number]}"\n{cluster}\n'
                f'jetstream {{ store_dir: "{folder}/nats-{number}" }}\nmqtt {{ listen: "127.0.0.1:{mqtt}" }}\n'
            )
            nodes.append(Node(mqtt, stack.enter_context(running(program("nats-server"), "-c", config, port=mqtt))))
            stack.callback(nodes[-1].kill)  # An orderly stop takes seconds.
        if count > 1:
            wait_until(lambda: any("metadata leader" in log.read_text() for log in logs), "NATS to elect a leader")
        yield nodes
