"""Measures one flood, page or command, and fills in its row."""

import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import measure

from . import report, strangers
from .commands import Command, Runs
from .pages import Kind, Page
from .report import Row, figure
from .site import Site
from .strangers import Flood
from .timing import Logins
from .traffic import HUNG_UP, THROTTLED, Manner, Traffic, sending

T = TypeVar("T")

# A request on its own is repeated this often, or for this many seconds.
MOST_REPEATS, REPEAT_SECONDS = 21, 0.4
# Seconds for work that goes on after an answer, such as a signing or the building of an index.
IDLE_PATIENCE = 120


def repeated(action: Callable[[], T]) -> list[T]:
    deadline = time.monotonic() + REPEAT_SECONDS
    results = [action()]
    while len(results) < MOST_REPEATS and time.monotonic() < deadline:
        results.append(action())
    return results


def first_cpu(traffic: Traffic, site: Site) -> float:
    """Seconds, with what the gateway goes on to do after its answer."""
    before = site.cpu()
    traffic.ask_first(site.port)
    site.falls_idle(3)
    return site.cpu() - before


def judge_cpu(row: Row, flood: Flood, logins: Logins) -> None:
    site = logins.site
    row.show(report.FIRST_CPU, first_cpu(flood.traffic, site) * 1000)
    before = site.cpu()
    count = len(repeated(lambda: flood.traffic.ask(site.port)))
    site.falls_idle(3)
    cost = (site.cpu() - before) / count / logins.cpu
    if flood.exemption:
        row.cells[report.COST] = f"{figure(cost)} ({flood.exemption})"
    else:
        row.judge(report.COST, cost, report.MOST_LOGINS, "one request costs the CPU of {} logins")


def judge_beside(row: Row, flood: Flood, logins: Logins, undisturbed: float) -> int:
    """Returns the number of logins made."""
    with sending(flood.traffic, logins.site.port) as sent:
        timing = logins.time(is_large=flood.needs_large_logins)
    row.judge_logins(timing, undisturbed)
    row.judge_answers(sent.tally)
    if flood.is_throttled is not None and flood.is_throttled != (THROTTLED in sent.tally):
        row.misses.append("it was never throttled" if flood.is_throttled else "it counts against the rate")
    if flood.needs_large_logins:
        row.remarks.append("these logins post over 70 kB, so that they compete for the same room")
    return len(timing.waits)


def judge_resets(row: Row, flood: Flood, logins: Logins) -> None:
    """The callers meet an aggregate that is not signed yet. Another circle's shows what one signing costs."""
    site = logins.site
    signing = first_cpu(strangers.aggregate_head(site).traffic, site)
    undisturbed = logins.undisturbed()
    before = site.cpu()
    count = judge_beside(row, flood, logins, undisturbed)
    site.falls_idle(IDLE_PATIENCE)
    spent = site.cpu() - before - count * logins.cpu
    flood.traffic.ask_first(site.port)
    row.show(report.FIRST_CPU, spent * 1000)
    row.remarks.append(f"all callers together cost {spent:.1f} s of CPU, and one undisturbed signing {signing:.1f} s")
    if spent > 2 * signing:
        row.misses.append(f"the callers cost as much as {spent / signing:.1f} signings, where one would do")


def measure_flood(row: Row, flood: Flood, logins: Logins) -> None:
    if flood.remark:
        row.remarks.append(flood.remark)
    if flood.traffic.manner is Manner.RESET:
        judge_resets(row, flood, logins)
        return
    if flood.traffic.manner is not Manner.STALL:
        judge_cpu(row, flood, logins)
    judge_beside(row, flood, logins, logins.undisturbed(flood.needs_large_logins))


def judge_growth(row: Row, page: Page, traffic: Traffic, site: Site, tenth: Site) -> None:
    """The two sizes take turns, so that the machine's drift hits both alike."""
    small_traffic = page.traffic(tenth)
    small_traffic.ask_first(tenth.port)
    tenth.falls_idle(IDLE_PATIENCE)
    site.falls_idle(IDLE_PATIENCE)
    turns = repeated(lambda: (small_traffic.ask(tenth.port).seconds, traffic.ask(site.port).seconds))
    small, full = (statistics.median(seconds) * 1000 for seconds in zip(*turns, strict=True))
    row.show(report.TENTH, small)
    row.show(report.FULL, full)
    if page.kind is Kind.PAGE:
        row.judge(report.GROWTH, full / small, report.MOST_GROWTH, "it takes {} times as long at ten times the size")
    else:
        row.cells[report.GROWTH] = f"{figure(full / small)} (no page)"


def measure_page(row: Row, page: Page, logins: Logins, tenth: Site) -> None:
    site = logins.site
    traffic = page.traffic(site)
    # In a new process, since memory that an earlier page has freed would hide this one's need.
    site.restart()
    logins.warm_up(10)
    measure.reset_peak(site.pid)
    resident = measure.megabytes(site.pid)
    row.show(report.FIRST, traffic.ask_first(site.port).seconds * 1000)
    if page.kind is not Kind.EXPORT:
        judge_growth(row, page, traffic, site, tenth)
    rise = measure.megabytes(site.pid, "VmHWM") - resident
    row.judge(report.MEMORY, rise, report.MOST_MEGABYTES, "memory rises by {} MB")

    undisturbed = logins.undisturbed()
    with sending(traffic, site.port, needs_answer=True) as sent:
        timing = logins.time(sent.has_answer)
    row.judge_logins(timing, undisturbed)
    row.judge_answers(sent.tally)
    if not sent.tally or THROTTLED in sent.tally or HUNG_UP in sent.tally:
        row.misses.append(f"not every request was answered: {row.cells[report.ANSWERS]}")


def measure_command(row: Row, command: Command, logins: Logins) -> None:
    """A command is a process of its own, so all of its memory counts as the rise."""
    runs = Runs(logins.site, command)
    undisturbed = logins.undisturbed()
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(runs.repeat, logins.seconds)
        timing = logins.time(running.done)
    running.result()
    runs.verify()
    row.judge_logins(timing, undisturbed)
    row.judge(report.MEMORY, runs.peak, report.MOST_MEGABYTES, "the command takes {} MB")
    row.show(report.FIRST, runs.seconds[0] * 1000)
