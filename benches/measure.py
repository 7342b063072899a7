"""Time and memory of processes, as Linux reports them."""

import contextlib
import http.client
import os
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import urlsplit


def seconds(command: Sequence[str | Path]) -> float:
    """The wall time of a command that must succeed."""
    start = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    return time.perf_counter() - start


def megabytes(pid: int, field: str = "VmRSS") -> float:
    """`VmRSS` is what is resident now, `VmHWM` the most that ever was."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def cpu_seconds(pid: int) -> float:
    """User and system time of all threads."""
    fields = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def exact_cpu(pid: int) -> float:
    """The same from the clock that clock_getcpuclockid(3) names. It counts nanoseconds, where `stat` counts ticks."""
    return time.clock_gettime(~pid << 3 | 2)


def reset_peak(pid: int) -> None:
    """Sets `VmHWM` to what is resident now."""
    Path(f"/proc/{pid}/clear_refs").write_text("5")


def family(leader: int) -> dict[int, list[str]]:
    """The processes of this leader's session, each with the fields of its `stat` that follow the name."""
    found = {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            fields = path.read_text().rsplit(")", 1)[1].split()
            if int(fields[3]) == leader:
                found[int(path.parent.name)] = fields
    return found


def family_cpu(leader: int) -> float:
    """Seconds of user and system time of a server's processes and threads, also of those that have ended."""
    seconds = 0.0
    for pid, fields in family(leader).items():
        seconds += exact_cpu(pid) + (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")
    return seconds


def family_megabytes(leader: int) -> float:
    """Resident memory. Several processes count a page that they share in proportion."""
    pids = family(leader)
    if len(pids) == 1:
        return megabytes(leader)
    rollups = (Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in pids)
    return sum(int(rollup.split("Pss:")[1].split()[0]) for rollup in rollups) * 1024 / 1e6


def latencies(url: str, headers: dict[str, str], count: int) -> list[float]:
    """Milliseconds for each of `count` GETs on one connection, in rising order."""
    parts, times = urlsplit(url), []
    connection = http.client.HTTPConnection(parts.netloc)
    for _ in range(count):
        start = time.perf_counter()
        connection.request("GET", f"{parts.path}?{parts.query}", headers=headers)
        response = connection.getresponse()
        response.read()
        times.append((time.perf_counter() - start) * 1000)
        assert response.status == 200, response.status
    return sorted(times)
