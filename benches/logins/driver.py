"""Many browsers on one thread, over raw sockets, so that the cores are left to the server."""

import re
import select
import socket
import struct
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field

PATIENCE = 120
SO_TIMESTAMPNS = 35
HEADER = re.compile(r"\n(location|set-cookie|content-length|transfer-encoding|connection): ([^\r]*)", re.IGNORECASE)


@dataclass(slots=True)
class Reply:
    status: int
    headers: dict[str, str]
    cookies: list[str]
    body: bytes

    def __str__(self) -> str:
        return f"{self.status} {self.headers.get('location', '')} {self.body[:4000].decode(errors='replace')}"


Check = Callable[[], None]
# Yields requests and is sent their replies. Returns what verifies its result once the clock has stopped.
Flow = Generator[bytes, Reply, Check]


def parse(data: bytes) -> Reply | None:
    """None until the reply is whole."""
    head, found, body = data.partition(b"\r\n\r\n")
    if not found:
        return None
    pairs = [(name.lower(), value) for name, value in HEADER.findall(head.decode("latin-1"))]
    headers = dict(pairs)
    if "transfer-encoding" in headers:
        if not data.endswith(b"\r\n0\r\n\r\n"):
            return None
        rest, body = body, b""
        while size := int(rest[: rest.index(b"\r\n")], 16):
            rest = rest.partition(b"\r\n")[2]
            body, rest = body + rest[:size], rest[size + 2 :]
    elif len(body) < int(headers["content-length"]):
        return None
    return Reply(int(head[9:12]), headers, [value for name, value in pairs if name == "set-cookie"], body)


@dataclass
class Outcome:
    waits: list[float] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)

    def verify(self) -> None:
        for check in self.checks:
            check()


@dataclass(slots=True)
class Link:
    source: str
    connection: socket.socket | None = None
    flow: Flow | None = None
    received: bytes = b""
    sent_at: int = 0
    waited: int = 0


class Driver:
    """Keeps `browsers` flows under way. They take turns on `connections`, each from an address of its own."""

    def __init__(self, port: int, browsers: int = 4, connections: int = 16, keep_alive: bool = True) -> None:
        self.port, self.browsers, self.keep_alive = port, browsers, keep_alive
        self.links = [Link(f"127.0.0.{2 + number}") for number in range(connections)]
        self.open: dict[int, Link] = {}
        self.patience = PATIENCE
        self.poll = select.epoll()

    def run(self, flows: Iterator[Flow]) -> Outcome:
        outcome, idle = Outcome(), deque(self.links)
        try:
            while True:
                while len(self.links) - len(idle) < self.browsers and (flow := next(flows, None)):
                    link = idle.popleft()
                    link.flow, link.waited = flow, 0
                    self.send(link, next(flow))
                if len(idle) == len(self.links):
                    return outcome
                events = self.poll.poll(self.patience)
                assert events, "the server does not answer"
                for link in [self.open[descriptor] for descriptor, _ in events]:
                    if (reply := self.receive(link)) and not self.advance(link, reply, outcome):
                        idle.append(link)
        finally:
            for link in self.links:
                self.close(link)

    def advance(self, link: Link, reply: Reply, outcome: Outcome) -> bool:
        """False once the flow has ended."""
        assert link.flow
        try:
            request = link.flow.send(reply)
        except StopIteration as end:
            outcome.waits.append(link.waited / 1e6)
            outcome.checks.append(end.value)
            link.flow = None
            if not self.keep_alive:
                self.close(link)
            return False
        self.send(link, request)
        return True

    def send(self, link: Link, request: bytes) -> None:
        link.sent_at = time.time_ns()
        if not link.connection:
            link.connection = connection = socket.socket()
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
            connection.bind((link.source, 0))
            connection.connect(("127.0.0.1", self.port))
            self.open[connection.fileno()] = link
            self.poll.register(connection, select.EPOLLIN)
        link.connection.sendall(request)

    def receive(self, link: Link) -> Reply | None:
        assert link.connection
        data, stamps, _, _ = link.connection.recvmsg(65536, 64)
        if not data:
            assert not link.flow, "the server hung up"
            self.close(link)
            return None
        link.received += data
        if not (reply := parse(link.received)):
            return None
        # The kernel's time of arrival leaves out what this thread did for other browsers meanwhile.
        seconds, nanoseconds = struct.unpack("ll", stamps[0][2]) if stamps else (0, time.time_ns())
        link.received, link.waited = b"", link.waited + seconds * 10**9 + nanoseconds - link.sent_at
        if reply.headers.get("connection") == "close":
            self.close(link)
        return reply

    def close(self, link: Link) -> None:
        if link.connection:
            del self.open[link.connection.fileno()]
            self.poll.unregister(link.connection)
            link.connection.close()
            link.connection = None
