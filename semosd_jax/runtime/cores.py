"""A CPU's cores, each of which decodes its own batch with the same compiled program.

These products are too small to split, so XLA's own threads gain nothing. Several JAX devices would
all wait for the slowest batch, and can only be asked for before JAX starts.
"""

import collections
import contextlib
import heapq
import math
import os
import re
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import psutil

from semosd_jax.errors import check_integer

Item = TypeVar("Item")
Result = TypeVar("Result")

_SPARE_BYTES = 64 * 2**20  # What a batch takes on the host, beside its compiled program's buffers.
_CGROUP = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_limit: int | None = None


def _groups(controller: str) -> list[Path]:
    """The folders of this process's control group and of all above it, in versions 2 and 1.

    A container's limits are at the root, but Slurm's and systemd's are further down.
    """
    own = {"": "/", controller: "/"}
    with contextlib.suppress(OSError, ValueError):
        for _, names, path in (line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()):
            own |= {name: path for name in names.split(",") if name in own}
    paths = {_CGROUP / name: Path(path.lstrip("/")) for name, path in own.items()}
    return [root / above for root, path in paths.items() for above in (path, *path.parents)]


def _container_limit(group: Path, *names: str) -> list[int]:
    """The numbers in these files of a group, or none if any is absent or says no limit."""
    try:
        numbers = [int(word) for name in names for word in (group / name).read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(0 < number < 2**60 for number in numbers) else []


def usable() -> int:
    """The cores that this process may use, and is asked to."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    files = ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")
    quotas = (_container_limit(group, *names) for group in _groups("cpu") for names in files)
    granted = (math.ceil(quota[0] / quota[1]) for quota in quotas if len(quota) == 2)
    return min(count for count in (allowed or 1, *granted, _limit) if count)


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


def _held_bytes(group: Path) -> int:
    """By all processes of a group, such as a job's other tasks. Cached files can be dropped."""
    own = psutil.Process().memory_info().rss
    try:
        found = re.findall(r"^(?:anon|total_rss) (\d+)", (group / "memory.stat").read_text(), re.M)
    except OSError:
        return own
    return max([own, *map(int, found)])


def free_bytes() -> int:
    """The memory that this process can still take."""
    inside = [
        limit - _held_bytes(group)
        for group in _groups("memory")
        for name in ("memory.max", "memory.limit_in_bytes")
        for limit in _container_limit(group, name)
    ]
    return min([psutil.virtual_memory().available, *inside])


def buffer_bytes(compiled: Any) -> int:
    """What one call of a compiled program takes, less its arguments."""
    memory = compiled.memory_analysis()
    return 0 if memory is None else memory.temp_size_in_bytes + memory.output_size_in_bytes


def workers(compiled: Any) -> int:
    """How many batches to have under way at once."""
    if jax.process_count() > 1:  # All hosts must start their programs in the same order.
        return 1
    if jax.default_backend() != "cpu":  # One is prepared and counted while another is decoded.
        return 2
    return max(fitting(buffer_bytes(compiled) + _SPARE_BYTES) // jax.device_count(), 1)


def fitting(size: int) -> int:
    """How many cores can each take `size` bytes, in half the free memory."""
    return max(min(usable(), free_bytes() // 2 // size), 1)


def _on_own_device(function: Callable[..., Result]) -> Callable[..., Result]:
    """For another thread, which would not see the caller's `jax.default_device`."""
    device = jax.default_device.value

    def placed(*arguments: Any) -> Result:
        with jax.default_device(device):
            return function(*arguments)

    return placed


def in_order(
    function: Callable[[Item], Result], items: Iterable[Item], count: int
) -> Generator[Result, None, None]:
    """`map` on `count` threads, a bounded way ahead. Closing it drops what has not started."""
    if count == 1:
        yield from map(function, items)
        return
    pool, pending = ThreadPoolExecutor(count), collections.deque[Future[Result]]()
    try:
        for item in items:
            pending.append(pool.submit(_on_own_device(function), item))
            if len(pending) >= 2 * count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


Task = Generator[Callable[[], Any], Any, None]


class _Turn(NamedTuple):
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

    def go_on(done: int, number: int, task: Task, result: Any) -> None:
        with contextlib.suppress(StopIteration):
            while count == 1:
                result = task.send(result)()
            heapq.heappush(ready, _Turn(done, number, task, task.send(result)))

    with ThreadPoolExecutor(count) as pool:
        while True:
            while len(ready) + len(running) < 2 * count and (new := next(waiting, None)):
                go_on(0, *new, None)
            while ready and len(running) < count:
                turn = heapq.heappop(ready)
                running[pool.submit(_on_own_device(turn.piece))] = turn
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                turn = running.pop(future)
                go_on(turn.done + 1, turn.number, turn.task, future.result())


class SharedClock:
    """Divides each moment among the tasks that run in it, so that their times add up."""

    def __init__(self) -> None:
        self._lock, self._running, self._share, self._since = threading.Lock(), 0, 0.0, 0.0

    def _change(self, by: int) -> float:
        with self._lock:
            now = time.perf_counter()
            self._share += (now - self._since) / self._running if self._running else 0.0
            self._running, self._since = self._running + by, now
            return self._share

    @contextlib.contextmanager
    def timing(self, seconds: list[float]) -> Iterator[None]:
        """Appends the task's share to `seconds`."""
        began = self._change(1)
        try:
            yield
        finally:
            seconds.append(self._change(-1) - began)
