"""One connection between `openssl` and a peer, into which a test can put bytes of its own."""

import select
import socket
import threading
from contextlib import contextmanager, suppress


def _frame(data):
    return b"\1\3" + len(data).to_bytes(2) + data


def _pump(listener, server, framed, clients):
    with suppress(OSError, ValueError), listener.accept()[0] as client:
        clients.append(client)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if framed:
            client.recv(3, socket.MSG_WAITALL)
            client.sendall(b"\5\6")
        try:
            while True:
                if server in select.select([client, server], [], [])[0]:
                    if not (data := server.recv(65535)):
                        return
                    client.sendall(_frame(data) if framed else data)
                elif data := client.recv(4, socket.MSG_WAITALL) if framed else client.recv(65535):
                    server.sendall(client.recv(int.from_bytes(data[2:]), socket.MSG_WAITALL) if framed else data)
                else:
                    return
        finally:
            server.shutdown(socket.SHUT_WR)


@contextmanager
def relay(server_port, port=0, *, framed=False, to_client=False):
    """Gives its port, and a function that injects. With `framed`, the client speaks HKS3 and the server bare TLS."""
    with (
        socket.create_server(("127.0.0.1", port)) as listener,
        socket.create_connection(("127.0.0.1", server_port)) as server,
    ):
        clients = []
        server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        threading.Thread(target=_pump, args=(listener, server, framed, clients), daemon=True).start()

        def inject(data):
            (clients[0] if to_client else server).sendall(_frame(data) if framed else data)

        try:
            yield listener.getsockname()[1], inject
        finally:
            with suppress(OSError):
                listener.shutdown(socket.SHUT_RDWR)
