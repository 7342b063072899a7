"""What one address keeps sending, from a process of its own, while logins are timed."""

import asyncio
import contextlib
import itertools
import multiprocessing
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from multiprocessing.connection import Connection as Pipe

from .client import CLOSED, PATIENCE, Answer, Failure, ask, connect, new_address

# Forked, so that the child has the closures of a `Traffic`.
PROCESSES = multiprocessing.get_context("fork")
THROTTLED, HUNG_UP, WRONG, HELD, RESET = "throttled", "hung up", "WRONG", "held", "reset"
# More than twice what the default rate allows in its ten seconds, so that one of two windows overflows.
PAST_THE_RATE = 20_100
LONGEST_LEAD = 15
RESET_AFTER = 0.25


class Manner(Enum):
    REPEAT = auto()
    # The same, and logins are timed only once the address is past its rate.
    EXCEED_RATE = auto()
    # Sends its message once, which is an unfinished request, and waits.
    STALL = auto()
    # Does not wait for the answer.
    RESET = auto()


@dataclass
class Traffic:
    messages: Iterator[bytes]
    is_right: Callable[[Answer], bool]
    connections: int = 32
    manner: Manner = Manner.REPEAT
    # A costlier check, of the first answer alone.
    is_complete: Callable[[Answer], bool] = lambda _: True
    keeps_body: bool = True

    def ask(self, port: int) -> Answer:
        answer = ask(port, next(self.messages))
        if not self.is_right(answer):
            raise Failure(f"wrong answer: {answer}")
        return answer

    def ask_first(self, port: int) -> Answer:
        answer = self.ask(port)
        if not self.is_complete(answer):
            raise Failure(f"incomplete answer: {answer}")
        return answer


def repeating(message: bytes) -> Iterator[bytes]:
    return itertools.repeat(message)


class Sender:
    """Runs in the child. `tally` counts right answers by their status, and everything else by a word."""

    def __init__(self, traffic: Traffic, port: int, source: str) -> None:
        self.traffic = traffic
        self.port = port
        self.source = source
        self.tally: Counter[str] = Counter()

    def count(self, answer: Answer) -> None:
        if answer.is_throttled:
            self.tally[THROTTLED] += 1
        elif self.traffic.is_right(answer):
            self.tally[str(answer.status)] += 1
        else:
            self.tally[f"{WRONG} {answer.status}"] += 1

    async def repeat(self) -> None:
        while True:
            try:
                async with connect(self.port, self.source) as connection:
                    while True:
                        answer = await connection.exchange(next(self.traffic.messages), self.traffic.keeps_body)
                        self.count(answer)
                        if answer.headers.get("connection") == "close":
                            break
            except CLOSED:
                self.tally[HUNG_UP] += 1
                await asyncio.sleep(0)

    async def stall(self) -> None:
        try:
            async with connect(self.port, self.source) as connection:
                self.tally[HELD] += 1
                try:
                    self.count(await connection.exchange(next(self.traffic.messages)))
                except CLOSED:
                    self.tally[HUNG_UP] += 1
                self.tally[HELD] -= 1
        except CLOSED:
            self.tally[HUNG_UP] += 1

    async def reset(self) -> None:
        while True:
            async with connect(self.port, self.source) as connection:
                connection.writer.write(next(self.traffic.messages))
                self.tally[RESET] += 1
                await asyncio.sleep(RESET_AFTER)

    def is_under_way(self) -> bool:
        if self.traffic.manner is Manner.STALL:
            return self.tally.total() >= self.traffic.connections
        if self.traffic.manner is Manner.EXCEED_RATE:
            return self.tally[THROTTLED] > 0 or self.tally.total() > PAST_THE_RATE
        return True

    async def run(self, parent: Pipe, needs_answer: bool) -> None:
        """Says when it is under way; with `needs_answer`, when it has one; and on the parent's word, its tally."""
        caller = {Manner.STALL: self.stall, Manner.RESET: self.reset}.get(self.traffic.manner, self.repeat)
        callers = []
        for number in range(self.traffic.connections):
            callers.append(asyncio.create_task(caller()))
            # In batches, which the listener's backlog can hold.
            if number % 200 == 199:
                await asyncio.sleep(0.01)
        deadline = time.monotonic() + LONGEST_LEAD
        await asyncio.sleep(0.1)
        while not self.is_under_way() and time.monotonic() < deadline:
            await asyncio.sleep(0.02)
        parent.send(None)
        while needs_answer and not self.tally and not parent.poll():
            await asyncio.sleep(0.02)
        parent.send(None)
        while not parent.poll():
            await asyncio.sleep(0.02)
        for ended in filter(asyncio.Task.done, callers):
            ended.result()
        parent.send(+self.tally)


@dataclass
class Sending:
    """`tally` is filled once the traffic has ended."""

    pipe: Pipe
    tally: Counter[str]

    def has_answer(self) -> bool:
        return self.pipe.poll()

    def receive(self) -> Counter[str] | None:
        if not self.pipe.poll(PATIENCE):
            raise Failure("the sending process does not answer")
        message: Counter[str] | None = self.pipe.recv()
        return message


@contextlib.contextmanager
def sending(traffic: Traffic, port: int, needs_answer: bool = False) -> Iterator[Sending]:
    """Each time from a new address, so that no case finds its rate used up by an earlier one."""
    ours, theirs = PROCESSES.Pipe()
    sender = Sender(traffic, port, new_address())
    child = PROCESSES.Process(target=lambda: asyncio.run(sender.run(theirs, needs_answer)), daemon=True)
    child.start()
    theirs.close()
    try:
        state = Sending(ours, Counter())
        state.receive()
        yield state
        ours.send(None)
        state.receive()
        state.tally.update(state.receive())
    finally:
        child.kill()
        child.join()
        ours.close()
