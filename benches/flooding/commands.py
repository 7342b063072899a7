"""`fedgate backup` and `fedgate export`, run beside the gateway."""

import contextlib
import shutil
import sqlite3
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import measure
from harness.gateway import BINARY

from .client import PATIENCE, Failure
from .entries import Sizes
from .site import Site

# Holds what a command prints, and the backup.
OUTPUT = "output"


@dataclass
class Command:
    """It runs in the gateway's folder. `is_complete` is given the folder of its output."""

    arguments: list[str]
    is_complete: Callable[[Path, Sizes], bool]


def backup_is_complete(output: Path, sizes: Sizes) -> bool:
    wanted = {"uid=user%": sizes.users, "cn=audit-%": sizes.events, "cn=certificate-%": sizes.revocations}
    with contextlib.closing(sqlite3.connect(output / "backup/directory.db")) as database:
        counting = "SELECT count(*) FROM entry WHERE dn LIKE ?"
        return all(database.execute(counting, [name]).fetchone()[0] >= count for name, count in wanted.items())


def export_is_complete(output: Path, sizes: Sizes) -> bool:
    return (output / "printed").read_bytes().count(b"dn: uid=user") == sizes.users


COMMANDS = {
    "backup": Command(["backup", f"{OUTPUT}/backup"], backup_is_complete),
    "export": Command(["export"], export_is_complete),
}


@dataclass
class Runs:
    """Of one command. The output of the last run is kept for `verify`."""

    site: Site
    command: Command
    seconds: list[float] = field(default_factory=list)
    peak: float = 0

    @property
    def output(self) -> Path:
        return self.site.home / OUTPUT

    def repeat(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while not self.seconds or time.monotonic() < deadline:
            self.once()

    def once(self) -> None:
        shutil.rmtree(self.output, ignore_errors=True)
        self.output.mkdir()
        begun = time.perf_counter()
        with (self.output / "printed").open("wb") as printed:
            arguments: list[str | Path] = [BINARY, *self.command.arguments]
            with subprocess.Popen(arguments, cwd=self.site.home, stdout=printed, stderr=printed) as process:
                # Sampled, because the peak that `wait4` reports includes this interpreter's from before the exec.
                while process.poll() is None:
                    with contextlib.suppress(StopIteration, OSError):
                        self.peak = max(self.peak, measure.megabytes(process.pid, "VmHWM"))
                    if time.perf_counter() - begun > PATIENCE:
                        process.kill()
                    time.sleep(0.01)
        self.seconds.append(time.perf_counter() - begun)
        if process.returncode:
            ending = (self.output / "printed").read_bytes()[-200:]
            raise Failure(f"ended with {process.returncode} after {self.seconds[-1]:.0f} s: {ending!r}")

    def verify(self) -> None:
        if not self.command.is_complete(self.output, self.site.sizes):
            raise Failure("entries are missing from the output")
        shutil.rmtree(self.output)
