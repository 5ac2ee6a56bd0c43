"""The run of `sims.ft8`: audio goes to a monitor, and each slot to all that the flags ask for."""

import contextlib
import math
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import SimpleNamespace

from semosd_jax.cli import stopping, terminal
from semosd_jax.cli.ft8 import ft8_comparison, ft8_output
from semosd_jax.cli.ft8.ft8_inputs import Sample
from semosd_jax.cli.ft8.ft8_journal import Journal
from semosd_jax.io import files
from semosd_jax.modes.ft8.interop import wsjtx_udp
from semosd_jax.modes.ft8.interop.logs import Line
from semosd_jax.modes.ft8.monitor.bands import Bands
from semosd_jax.modes.ft8.monitor.monitor import Monitor
from semosd_jax.modes.ft8.monitor.picture import Waterfall
from semosd_jax.modes.ft8.monitor.slots import Slot
from semosd_jax.modes.ft8.receiver.receiver import Receiver
from semosd_jax.modes.ft8.receiver.signals import SURE
from semosd_jax.modes.ft8.simulation import rendering
from semosd_jax.station.audio import Audio
from semosd_jax.station.audio_pipe import Pipe

PICTURE = "waterfall.png"
_DRAWN, _DRAWN_LIVE = 40, 8  # Slots.
_REDRAW_S = 55.0
_EMPTY_SLOTS = 4  # At the start of a run, before a hint.
_IDLE_S = (0.3, 5.0)  # How long after a slot the picture may be drawn, without delaying the next.
ON_AIR_S = 120.0  # Older decodes are not sent by UDP, where they would be reported as live.


class _StopError(Exception):
    """A first signal, between steps. A second one comes at any point, and nothing may follow it."""


class Station(contextlib.ExitStack):
    """Refuses bad flags when it is made, and touches files only once it is entered.

    Attributes:
      journal: `--out` and `--memory`.
      show: Prints a slot's decodes.
    """

    def __init__(self, args: SimpleNamespace, receiver: Receiver, watched: Path | None) -> None:
        super().__init__()
        settings = {name: getattr(args, name) for name in ("min_confidence", "history")}
        self.journal, self.show = Journal(args.out, args.memory, settings), ft8_output.show
        self._monitor = Monitor(receiver, second_look=args.second_look, early=self._early)
        self._sample = Sample(args.sample) if args.sample is not None else None
        self._other = ft8_comparison.Comparison(args.compare, watched)
        self._udp = wsjtx_udp.Sender(args.udp, args.station) if args.udp is not None else None
        self._dial_mhz, self._picture = args.dial_mhz, Waterfall(_DRAWN)
        self._last_slot, self._drawn, self._is_stale, self._empty = 0.0, -_REDRAW_S, False, 0.0

    def __enter__(self) -> "Station":
        if self._udp:
            self.callback(self._udp.close)
        self.enter_context(self.journal)
        self._monitor.done, self._monitor.bands = self.journal.done, Bands(self.journal.bands.all)
        self._monitor.receiver.memory = self.journal.bands.latest.memory
        if self.journal.done.spans:
            terminal.note(f"audio that {self.journal.folder} has decoded already is passed over")
        return self

    def prepare(self) -> None:
        """Compiles and learns now, so that the first live slot need not wait."""
        receiver = self._monitor.receiver
        if self._udp:
            self._udp.status(self._dial_mhz, decoding=False)
        scratch = type(receiver)()
        for snr_db in (-10, -22):  # The second is weak enough to be weighed against the history.
            sent = rendering.Transmission("CQ K1ABC FN42", 1000, 0, snr_db)
            scratch.decode(rendering.render([sent], 0), seconds=0)
        if self._sample:
            self._sample.learnt(receiver.memory)
        terminal.note("listening")

    def run(self, audio: Iterable[Audio | None], pipe: Pipe | None = None) -> None:
        """Until the audio ends or a signal comes. What a live `pipe` has given is decoded first."""
        with stopping.between_steps() as check:

            def stop_if_told() -> None:
                try:
                    check()
                except (KeyboardInterrupt, SystemExit):
                    if not (pipe and pipe.is_live):
                        raise _StopError from None
                    pipe.close()

            try:
                for slot in self._monitor.follow(self._fed(audio, stop_if_told)):
                    self._publish([slot], finished=True)
                    self._record(slot)
                    stop_if_told()
            except _StopError:
                self._publish(held := self._monitor.held, finished=False)
                for slot in held:
                    self._record(slot)
            self._finish()
            check()

    def _fed(
        self, audio: Iterable[Audio | None], check: Callable[[], None]
    ) -> Iterator[Audio | None]:
        is_first = True
        for piece in audio:
            check()
            if piece is None:
                self._idle()
            elif is_first:
                is_first, receiver = False, self._monitor.receiver
                self._picture = Waterfall(_DRAWN_LIVE if piece.live else _DRAWN)
                if self._sample:
                    receiver.memory = self._sample.before(piece, receiver.memory)
                yield None  # The time until now is not the decoder's.
            yield piece

    def _early(self, slot: Slot) -> None:
        self._publish([slot], finished=False)

    def _publish(self, slots: list[Slot], *, finished: bool) -> None:
        """To the disk first, so that no line is shown and then lost."""
        latest = self._monitor.bands.latest.memory
        for slot in self.journal.add(slots, latest, finished=finished):
            self.show(slot)
            if self._udp:
                _send(self._udp, slot, finished)

    def _record(self, slot: Slot) -> None:
        self._picture.add(slot)
        self._empty = -math.inf if slot.decodes else self._empty + 1
        if self._empty == _EMPTY_SLOTS:
            terminal.note(
                "no message so far: check the audio's level and sample rate, and that it is the "
                "upper sideband"
            )
        self._last_slot, self._is_stale = time.monotonic(), True
        self._other.add(slot)

    def _idle(self) -> None:
        if self._udp:
            self._udp.heartbeat()
        self._compare()
        now = time.monotonic()
        if _IDLE_S[0] < now - self._last_slot < _IDLE_S[1] and now - self._drawn > _REDRAW_S:
            self._draw()

    def _compare(self, *, at_end: bool = False) -> None:
        for when, added in self._other.added(at_end=at_end):
            self._picture.mark(when, added)
            self._is_stale = True

    def _draw(self) -> None:
        if self.journal.folder and self._is_stale:
            self._picture.save(self.journal.folder / PICTURE)
        self._drawn, self._is_stale = time.monotonic(), False

    def _finish(self) -> None:
        self._compare(at_end=True)
        self._draw()
        if self._last_slot:
            terminal.note(self._picture.summary())
            if compared := self._other.summary():
                terminal.note(compared)


def _send(udp: wsjtx_udp.Sender, slot: Slot, finished: bool) -> None:
    if not slot.is_utc or abs(time.time() - slot.time) > ON_AIR_S:
        files.note("decodes with no UTC, or over two minutes from now, are not sent by UDP")
        return
    udp.status(slot.dial_mhz, decoding=True)
    for one in slot.decodes:
        signal = one.snr_db, one.dt_s + slot.offset_s, one.frequency_hz
        line = Line(slot.time, slot.dial_mhz, *signal, one.message)
        udp.decode(line, low_confidence=one.from_history or one.confidence < SURE)
    if finished:
        udp.status(slot.dial_mhz, decoding=False)
