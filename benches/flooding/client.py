"""Requests as plain bytes, sent to the gateway's port on loopback from a chosen loopback address."""

import asyncio
import contextlib
import ipaddress
import itertools
import socket
import struct
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass

# Seconds after which an answer counts as missing.
PATIENCE = 60
CLOSED = (OSError, asyncio.IncompleteReadError)
FORM = {"Content-Type": "application/x-www-form-urlencoded"}
_ADDRESSES = (str(ipaddress.IPv4Address("127.0.0.2") + number) for number in itertools.count())


class Failure(Exception):
    """The gateway did not answer as it should."""


@dataclass(slots=True)
class Answer:
    """`size` is that of the whole body, of which `body` may be only the start."""

    status: int
    headers: dict[str, str]
    body: bytes
    size: int
    seconds: float

    def __str__(self) -> str:
        return f"status {self.status} with {self.size:,} bytes, starting {self.body[:60]!r}"

    @property
    def is_throttled(self) -> bool:
        return self.status == 429 or (self.status == 503 and "retry-after" in self.headers)


def new_address() -> str:
    """One that has used up none of its limits."""
    return next(_ADDRESSES)


def request(method: str, target: str, headers: dict[str, str] | None = None, body: bytes = b"") -> bytes:
    length = {"Content-Length": str(len(body))} if body else {}
    lines = "".join(f"{name}: {value}\r\n" for name, value in (length | (headers or {})).items())
    return f"{method} {target} HTTP/1.1\r\nHost: 127.0.0.1\r\n{lines}\r\n".encode() + body


@dataclass
class Connection:
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter

    async def exchange(self, message: bytes, keeps_body: bool = True) -> Answer:
        begun = time.perf_counter()
        self.writer.write(message)
        first, *lines = (await self.reader.readuntil(b"\r\n\r\n")).decode("latin-1").split("\r\n")[:-2]
        status = int(first[9:12])
        headers = {name.lower(): value for name, _, value in (line.partition(": ") for line in lines)}
        kept: list[bytes] = []
        size = 0
        if not message.startswith(b"HEAD ") and status not in (204, 304):
            async for piece in self.pieces(headers):
                size += len(piece)
                if keeps_body or not kept:
                    kept.append(piece)
        seconds = time.perf_counter() - begun
        return Answer(status, headers, b"".join(kept), size, seconds)

    async def pieces(self, headers: dict[str, str]) -> AsyncIterator[bytes]:
        if "transfer-encoding" in headers:
            while length := int(await self.reader.readuntil(b"\r\n"), 16):
                yield (await self.reader.readexactly(length + 2))[:-2]
            await self.reader.readexactly(2)
        else:
            length = int(headers["content-length"])
            for start in range(0, length, 1 << 18):
                yield await self.reader.readexactly(min(1 << 18, length - start))


@contextlib.asynccontextmanager
async def connect(port: int, source: str) -> AsyncIterator[Connection]:
    """Ends with a reset, which also leaves no port waiting."""
    reader, writer = await asyncio.open_connection("127.0.0.1", port, local_addr=(source, 0), limit=1 << 20)
    try:
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        yield Connection(reader, writer)
    finally:
        writer.transport.abort()


def ask(port: int, message: bytes) -> Answer:
    """One request on its own, from a new address. The status is 0 if the gateway hangs up."""
    # Not the coroutine's result, which asyncio would format as text.
    answers = []

    async def once() -> None:
        async with asyncio.timeout(PATIENCE), connect(port, new_address()) as connection:
            answers.append(await connection.exchange(message))

    try:
        asyncio.run(once())
    except TimeoutError:
        raise Failure(f"no answer within {PATIENCE} s") from None
    except CLOSED:
        return Answer(0, {}, b"", 0, 0)
    return answers[0]
