"""Each figure beside its target, and the list of misses."""

import math
from collections import Counter
from dataclasses import dataclass, field

from .timing import Timing
from .traffic import WRONG

MOST_SLOWDOWN, MOST_LOGINS, MOST_MEGABYTES, MOST_GROWTH = 5, 20, 50, 2
ALONE, BESIDE, SLOWDOWN = "Login alone, ms", "Beside, ms", f"Ratio (≤ {MOST_SLOWDOWN})"
WORST, FAILED = "Worst, ms", "Failed (0)"
FIRST_CPU, COST, ANSWERS = "First use, CPU ms", f"CPU in logins (≤ {MOST_LOGINS})", "Answers"
FIRST, TENTH, FULL = "First use, ms", "At a tenth, ms", "At full size, ms"
GROWTH, MEMORY = f"Growth (≤ {MOST_GROWTH})", f"Rise, MB (≤ {MOST_MEGABYTES})"
FLOOD_COLUMNS = [ALONE, BESIDE, SLOWDOWN, WORST, FAILED, FIRST_CPU, COST, ANSWERS]
PAGE_COLUMNS = [ALONE, BESIDE, SLOWDOWN, WORST, FAILED, MEMORY, FIRST, TENTH, FULL, GROWTH]


def figure(value: float) -> str:
    if math.isinf(value):
        return "∞"
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}"


@dataclass
class Row:
    name: str
    cells: dict[str, str] = field(default_factory=dict)
    misses: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    def show(self, column: str, value: float) -> None:
        self.cells[column] = figure(value)

    def judge(self, column: str, value: float, most: float, meaning: str) -> None:
        """`meaning` has a place for the figure."""
        self.show(column, value)
        if value > most:
            self.cells[column] = f"**{figure(value)}**"
            self.misses.append(f"{meaning.format(figure(value))} (target {most})")

    def judge_logins(self, timing: Timing, undisturbed: float) -> None:
        self.show(ALONE, undisturbed)
        self.show(BESIDE, timing.median)
        self.judge(SLOWDOWN, timing.median / undisturbed, MOST_SLOWDOWN, "the median login takes {} times as long")
        self.show(WORST, max(timing.waits))
        share = f"{len(timing.failures)}/{len(timing.waits)}"
        self.cells[FAILED] = f"**{share}**" if timing.failures else share
        if timing.failures:
            self.misses.append(f"{share} logins failed, the first with {timing.failures[0]}")

    def judge_answers(self, tally: Counter[str]) -> None:
        self.cells[ANSWERS] = ", ".join(f"{count:,} × {what}" for what, count in tally.most_common()) or "none in time"
        if any(what.startswith(WRONG) for what in tally):
            self.misses.append(f"wrong answers: {self.cells[ANSWERS]}")


@dataclass
class Table:
    title: str
    columns: list[str]
    rows: list[Row] = field(default_factory=list)

    def __str__(self) -> str:
        grid = [["Case", *self.columns]]
        grid += [[row.name, *(row.cells.get(column, "–") for column in self.columns)] for row in self.rows]
        widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
        grid.insert(1, ["-" * width for width in widths])
        lines = [f"| {' | '.join(map(str.ljust, cells, widths))} |" for cells in grid]
        remarks = [f"- {row.name}: {remark}." for row in self.rows for remark in row.remarks]
        return "\n\n".join(filter(None, [self.title, "\n".join(lines), "\n".join(remarks)]))

    @property
    def misses(self) -> list[str]:
        return [f"{row.name}: {'; '.join(row.misses)}." for row in self.rows if row.misses]
