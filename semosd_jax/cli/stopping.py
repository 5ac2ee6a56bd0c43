"""Ends a command on SIGTERM or Ctrl-C so that its work is saved."""

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax

from semosd_jax.cli import terminal
from semosd_jax.errors import InputError
from semosd_jax.runtime import devices

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def _stop(number: int) -> None:
    raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)


@contextlib.contextmanager
def _handled(handler: Callable[[int], None]) -> Iterator[None]:
    """Sends both signals' numbers to `handler`, if this is the main thread, which alone may."""
    numbers = _SIGNALS if threading.current_thread() is threading.main_thread() else ()
    before: dict[Any, Any] = {n: signal.signal(n, lambda own, _: handler(own)) for n in numbers}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old or signal.SIG_DFL)


@contextlib.contextmanager
def between_steps(ask: Callable[[], bool] = lambda: True) -> Iterator[Callable[[], None]]:
    """Yields a function that raises once a signal has come. A second signal raises at once.

    Every host calls it at the same steps, so they all stop if any is told to.

    Args:
      ask: Called at the first signal, to ask the work to end. If it returns False, there is nothing
        to wait for, and that signal raises at once too.
    """
    heard: list[int] = []

    def hear(number: int) -> None:
        if heard or not ask():
            _stop(number)
        heard.append(number)

    def check() -> None:
        if number := devices.largest(heard[0] if heard else 0):
            _stop(number)

    with _handled(hear):
        yield check


def run_station(station: Any, show: Callable[[Any], object]) -> bool:
    """Runs a mode's station until its audio ends or a signal comes. False if a file was refused."""
    is_whole = True

    def on_error(error: InputError) -> None:
        nonlocal is_whole
        is_whole = False
        print(f"error: {terminal.printable(str(error))}", file=sys.stderr, flush=True)

    with between_steps(station.stop) as check:
        station.run(show, terminal.note, on_error)
        check()
    return is_whole


@contextlib.contextmanager
def promptly() -> Iterator[Callable[[], None]]:
    """Makes a signal raise at once. On several hosts, this is `between_steps` instead."""
    if jax.process_count() > 1:
        with between_steps() as check:
            yield check
    else:
        with _handled(_stop):
            yield lambda: None
