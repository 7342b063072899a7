"""Passes TCP connections on to a server on loopback."""

import contextlib
import socket
import socketserver
import threading
from typing import Any


class Relay(socketserver.ThreadingTCPServer):
    """It hangs up on the answer to the next message that holds `cut_at`. Open connections outlast `stop`."""

    daemon_threads = True

    def __init__(self, port: int) -> None:
        super().__init__(("127.0.0.1", 0), socketserver.BaseRequestHandler)
        self.target = port
        self.port = self.server_address[1]
        self.cut_at: bytes | None = None
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def finish_request(self, request: Any, client_address: Any) -> None:
        is_cut = threading.Event()

        def answer(server: socket.socket) -> None:
            with contextlib.suppress(OSError):
                while (data := server.recv(65536)) and not is_cut.is_set():
                    request.sendall(data)
                request.shutdown(socket.SHUT_RDWR)

        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.target)) as server:
            threading.Thread(target=answer, args=[server], daemon=True).start()
            while data := request.recv(65536):
                if self.cut_at and self.cut_at in data:
                    self.cut_at = None
                    is_cut.set()
                server.sendall(data)

    def stop(self) -> None:
        self.shutdown()
        self.server_close()
