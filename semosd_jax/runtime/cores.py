"""A CPU's cores, each of which decodes its own batch with the same compiled program.

A decoder's matrix products are too small to split, so XLA's own threads gain nothing. Several JAX
devices would all wait for the slowest batch, and can only be asked for before JAX starts.
"""

import collections
import contextlib
import heapq
import math
import os
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, TypeVar

import jax
import proclimits
import psutil

from semosd_jax.errors import check_integer

Item = TypeVar("Item")
Result = TypeVar("Result")

_SPARE_BYTES = 64 * 2**20  # What a batch takes on the host, beside its compiled program's buffers.
_limit: int | None = None  # Set by `use_cores`.


def _container_limit() -> int | None:
    """The most cores that a container or a batch job grants this process, if it sets a limit."""
    quota = proclimits.get_cpu_limit()
    return None if quota is None else math.ceil(quota)


def usable() -> int:
    """How many cores to work on: the least of the affinity mask, any quota and `use_cores`."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(count for count in (allowed or 1, _container_limit(), _limit) if count)


def use_cores(count: int | None = None) -> int:
    """Sets how many cores a sweep or a large batch is decoded on, and returns that number.

    Until it is called they use all that they may. It changes no setting of JAX, and no count.

    Args:
      count: At most this many, or with None all.
    """
    global _limit
    if count is not None:
        check_integer("cores", count, 1)
    _limit = count
    return usable()


def free_bytes() -> int:
    """The memory that this process can still take, within the limit of any container or job."""
    available, budget = psutil.virtual_memory().available, proclimits.get_memory_budget()
    return available if budget is None else min(available, budget.available)


def buffer_bytes(compiled: Any) -> int:
    """The memory that one call of a compiled program takes, not counting its arguments."""
    memory = compiled.memory_analysis()
    return 0 if memory is None else memory.temp_size_in_bytes + memory.output_size_in_bytes


def workers(compiled: Any) -> int:
    """How many threads should each run a batch through a compiled program at once."""
    if jax.process_count() > 1:  # All hosts must start their programs in the same order.
        return 1
    if jax.default_backend() != "cpu":  # One is prepared and counted while another is decoded.
        return 2
    return max(fitting(buffer_bytes(compiled) + _SPARE_BYTES) // jax.device_count(), 1)


def fitting(size: int) -> int:
    """How many cores can each take `size` bytes within half the free memory, and at least 1."""
    return max(min(usable(), free_bytes() // 2 // size), 1)


def _submit(pool: ThreadPoolExecutor, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Starts a call on another thread, which would not otherwise see `jax.default_device`."""
    return pool.submit(jax.default_device(jax.default_device.value)(function), *arguments)


def in_order(
    function: Callable[[Item], Result], items: Iterable[Item], count: int
) -> Generator[Result, None, None]:
    """`map` on `count` threads, up to 2 `count` items ahead. Closing it drops those not begun."""
    if count == 1:
        yield from map(function, items)
        return
    pool, pending = ThreadPoolExecutor(count), collections.deque[Future[Result]]()
    try:
        for item in items:
            pending.append(_submit(pool, function, item))
            if len(pending) >= 2 * count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


Task = Generator[Callable[[], Any], Any, None]


class _Turn(NamedTuple):
    """A task's next piece of work, ordered by its pieces `done` and then by its `number`."""

    done: int
    number: int
    task: Task
    piece: Callable[[], Any]


def side_by_side(tasks: Iterable[Task], count: int) -> None:
    """Runs tasks on `count` threads, started in order.

    A task yields each piece of its work and is sent the result. Only those pieces run on other
    threads, so the rest of it may write files, call the user's code and be interrupted.

    Twice as many tasks as threads are open, and the one with the fewest pieces done goes next. So a
    slow task tends to keep its thread, while the quick ones share the others.
    """
    waiting, ready, running = enumerate(tasks), list[_Turn](), dict[Future[Any], _Turn]()

    def resume(done: int, number: int, task: Task, result: Any) -> None:
        with contextlib.suppress(StopIteration):
            while count == 1:
                result = task.send(result)()
            heapq.heappush(ready, _Turn(done, number, task, task.send(result)))

    with ThreadPoolExecutor(count) as pool:
        while True:
            while len(ready) + len(running) < 2 * count and (new := next(waiting, None)):
                resume(0, *new, None)
            while ready and len(running) < count:
                turn = heapq.heappop(ready)
                running[_submit(pool, turn.piece)] = turn
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                turn = running.pop(future)
                resume(turn.done + 1, turn.number, turn.task, future.result())


class SharedClock:
    """Divides each moment among the tasks that run in it, so that their times add up."""

    def __init__(self) -> None:
        self._lock, self._running, self._share, self._since = threading.Lock(), 0, 0.0, 0.0

    def _change(self, by: int) -> float:
        """Adds `by` running tasks. Returns the seconds due to one that had run all along."""
        with self._lock:
            now = time.perf_counter()
            self._share += (now - self._since) / self._running if self._running else 0.0
            self._running, self._since = self._running + by, now
            return self._share

    @contextlib.contextmanager
    def timing(self, seconds: list[float]) -> Iterator[None]:
        """Times the block within it, and appends its share of that time to `seconds`."""
        began = self._change(1)
        try:
            yield
        finally:
            seconds.append(self._change(-1) - began)
