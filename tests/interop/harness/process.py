"""Ports, waiting, and servers that end with the test."""

import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from . import needs

T = TypeVar("T")

ROOT = Path(__file__).resolve().parents[3]
SAMPLES = Path(os.environ.get("SAMPLES", ROOT.parent / "shared" / "samples"))


def _candidate_ports() -> Iterator[int]:
    # Below the kernel's ephemeral range, and a different stretch for each test process.
    first = 10000 + os.getpid() % 70 * 300
    while True:
        yield from range(first, first + 300)


_PORTS = _candidate_ports()


def free_port() -> int:
    for _ in range(300):
        port = next(_PORTS)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
            return port
    raise RuntimeError("no free port")


def eventually(condition: Callable[[], T | None], seconds: float = 20) -> T:
    """The first true value of `condition`. The limit is generous: it guards against hangs, not slowness."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"still not true after {seconds} s")
        time.sleep(0.03)
    return value


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Daemon:
    """A server process with its output in `log`."""

    def __init__(self, command: Sequence[str | Path], port: int, log: Path, env: dict[str, str] | None = None) -> None:
        needs.require_server(command[0])
        with log.open("ab") as output:
            self.process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                cwd=log.parent,
                env=os.environ | (env or {}),
                start_new_session=True,
            )
        try:
            eventually(lambda: is_listening(port) or self.process.poll() is not None, 60)
        except TimeoutError:
            self.stop()
        if self.process.poll() is not None:
            raise RuntimeError(f"{command[0]} did not start:\n{log.read_text()}")

    def stop(self, how: signal.Signals = signal.SIGKILL) -> None:
        if self.process.poll() is None:
            os.killpg(self.process.pid, how)
            self.process.wait(30)
