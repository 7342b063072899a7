"""Timed rounds of a load, and the table of their medians."""

import contextlib
import itertools
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import measure

from . import floor
from .driver import Driver, Flow

PEOPLE = 200
# Seconds in which the embedded store moves a round's last writes into SQLite. That CPU time belongs to the round.
SETTLING = 1.2
COST = ["CPU, ms", "× floor", "Its rounds", "× fastest"]
COLUMNS = ["Case", *COST, "Per second", "p50, ms", "p99, ms", "Longest, ms", "Resident, MB"]
METHOD = (
    "Figures are for one login, or one call, and are the median of {rounds} rounds; the longest is that of all rounds.",
    "Four browsers at a time share keep-alive connections, as a TLS proxy in front would hold them. There is no TLS.",
    "p50 and p99 are the time spent waiting for the server. The driver shares the cores, which bounds the rate.",
)


@dataclass
class Round:
    cpu: dict[str, float]
    rate: float
    waits: list[float]
    megabytes: float
    floor: float
    fastest_floor: float

    def percentile(self, share: float) -> float:
        return self.waits[int(len(self.waits) * share)]


@dataclass
class Load:
    """`servers` are process ids by name, the one under test first. `count` flows make a round."""

    name: str
    servers: dict[str, int]
    driver: Driver
    flows: Iterator[Flow]
    count: int = 1000
    warm_up: int = PEOPLE
    # Other work of the same server during a round. Its CPU time cannot be told apart, so none is reported.
    meanwhile: Callable[[], contextlib.AbstractContextManager[None]] | None = None
    rounds: list[Round] = field(default_factory=list)

    def run(self, count: int) -> None:
        """Untimed."""
        for done in range(0, count, 1000):
            self.driver.run(itertools.islice(self.flows, min(1000, count - done))).verify()

    def time(self, flows: Iterator[Flow]) -> None:
        floors: list[float] = []
        before = {name: measure.family_cpu(pid) for name, pid in self.servers.items()}
        with (self.meanwhile or contextlib.nullcontext)():
            start = time.perf_counter()
            outcome = self.driver.run(floor.among(flows, floors))
            seconds, count = time.perf_counter() - start, len(outcome.waits)
        time.sleep(0 if self.meanwhile else SETTLING)
        cpu = {name: (measure.family_cpu(pid) - before[name]) / count * 1000 for name, pid in self.servers.items()}
        memory = measure.family_megabytes(next(iter(self.servers.values())))
        outcome.verify()
        waits = sorted(outcome.waits)
        self.rounds.append(Round(cpu, count / seconds, waits, memory, statistics.mean(floors), min(floors)))

    def cpu(self, server: str = "") -> float:
        return statistics.median(each.cpu[server or next(iter(self.servers))] for each in self.rounds)


class ProfileEnded(Exception):
    pass


@dataclass
class Bench:
    """One run: its options, its folder and its results."""

    home: Path
    scale: float
    rounds: int
    profile: float
    running: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)
    loads: list[Load] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def scaled(self, count: int, least: int = 4) -> int:
        return max(least, round(count * self.scale))

    def compare(self, *loads: Load) -> None:
        """Rounds take turns with each other, so that a drift of the machine hits all alike."""
        for load in loads:
            progress(load.name)
            load.run(load.warm_up)
        if self.profile:
            self.hold(loads[0])
        for _ in range(self.rounds):
            for load in loads:
                load.time(itertools.islice(load.flows, self.scaled(load.count)))
        self.loads += loads

    def hold(self, load: Load) -> None:
        print(", ".join(f"{name} pid {pid}" for name, pid in load.servers.items()), flush=True)
        end = time.monotonic() + self.profile
        while time.monotonic() < end:
            load.time(itertools.islice(load.flows, load.count))
        self.loads.append(load)
        raise ProfileEnded

    def report(self) -> str:
        rounds = [each for load in self.loads for each in load.rounds]
        floors = [each.floor for each in rounds] or [floor.sample() for _ in range(1000)]
        rows = [COLUMNS, ["---"] * len(COLUMNS), ["Floor", f"{statistics.median(floors):.3f}", "1.00", *[""] * 7]]
        rows += [row(load) for load in self.loads]
        notes = [
            f"Each round has its own floor, from {min(floors):.3f} to {max(floors):.3f} ms: the mean of samples "
            f"taken before every {floor.EVERY}th login. *× fastest* is against the fastest sample of a round."
        ]
        method = [line.format(rounds=self.rounds) for line in METHOD]
        table = "".join(f"| {' | '.join(cells)} |\n" for cells in rows)
        return table + "".join(f"\n- {note}" for note in [*method, *notes, *self.notes])


def row(load: Load) -> list[str]:
    figures = [(each.rate, each.percentile(0.5), each.percentile(0.99), each.megabytes) for each in load.rounds]
    rate, p50, p99, memory = (statistics.median(column) for column in zip(*figures, strict=True))
    spent = [(next(iter(each.cpu.values())), each) for each in load.rounds]
    ratios = [cpu / each.floor for cpu, each in spent]
    harshest = statistics.median(cpu / each.fastest_floor for cpu, each in spent)
    spread = f"{min(ratios):.1f}–{max(ratios):.1f}"
    cpu = [f"{load.cpu():.3f}", f"{statistics.median(ratios):.2f}", spread, f"{harshest:.2f}"]
    cpu = [""] * len(cpu) if load.meanwhile else cpu
    longest = max(each.waits[-1] for each in load.rounds)
    return [load.name, *cpu, f"{rate:.0f}", f"{p50:.2f}", f"{p99:.2f}", f"{longest:.0f}", f"{memory:.0f}"]


def progress(text: str) -> None:
    print(time.strftime("%T"), text, file=sys.stderr, flush=True)
