"""A log of earlier traffic, from which a run's memory starts."""

import math

from semosd_jax.io import files
from semosd_jax.modes.ft8.history.memory import MAX_LINES, Memory, learn
from semosd_jax.modes.ft8.history.records import HOUR
from semosd_jax.modes.ft8.interop import logs
from semosd_jax.modes.ft8.protocol import SLOT_S


class SampleLog:
    """The last lines of an `ALL.TXT`. They are read at once, so that a bad log is refused early."""

    def __init__(self, path: files.PathLike) -> None:
        self._path, self._lines = path, logs.read_end(path, math.inf, MAX_LINES)
        self._learnt: Memory | None = None

    def learnt(self, memory: Memory) -> Memory:
        """The memory that the run starts from, after the lines that are newer than it.

        That is slow, so the result is kept, and a live run asks for it before its audio starts.
        """
        if self._learnt is None:
            newer = (line for line in self._lines if line.time > memory.slot * SLOT_S)
            self._learnt = learn(memory, newer)
        return self._learnt

    def learnt_before(self, start: float | None, memory: Memory) -> Memory:
        """`learnt`, without the lines from the audio's `start` on, which would be its answers."""
        if undated := [line.time for line in self._lines if line.time < logs.DAY_S]:
            files.note(f"{self._path}: lines with no date are taken as earlier than the audio")
            # They end an hour before the audio or, if it has no time, follow what the memory holds.
            shift = max(memory.slot + 1, 0) * SLOT_S
            if start is not None:
                shift = (start // SLOT_S - HOUR) * SLOT_S - max(undated)
            times = ((line, line.time + shift * (line.time < logs.DAY_S)) for line in self._lines)
            self._lines, self._learnt = [line._replace(time=time) for line, time in times], None
        if start is None:
            files.note(f"the audio has no time, so all of {self._path} is taken as earlier")
        elif any(line.time >= start - SLOT_S / 2 for line in self._lines):
            files.note(f"{self._path}: lines that are no earlier than the audio are not used")
            self._lines = logs.read_end(self._path, start - SLOT_S / 2, MAX_LINES)
            self._learnt = None
        return self.learnt(memory)
