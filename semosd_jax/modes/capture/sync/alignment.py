"""Where the blocks of a capture are, as it arrives.

One alignment is followed at a time. It is weighed against its aliases always, and against all
others wherever its evidence falls short. A step is decided once some later ones have arrived.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from semosd_jax.codes.linear import Code
from semosd_jax.modes.capture.sync import search, trellis
from semosd_jax.modes.capture.sync.evidence import Evidence, neighbours, weigh
from semosd_jax.modes.capture.sync.windows import Alignment, CaptureBuffer, Windows

_LONGEST_SPAN = 1024  # Steps that are weighed at once.
_MOST_FOUND = 24  # Alignments from the search that are weighed at once.
_SURE = 1 - 1e-4  # A live capture's step whose alignment is this probable does not wait.
_INVERT_ABOVE = 1e3  # The odds that change the sign where the parity cannot tell.
_TELLING = 60.0  # A run of blocks that should show this many nats is judged as a whole.


class Aligned(NamedTuple):
    """Consecutive windows of one alignment, whether or not they hold blocks.

    Attributes:
      windows: The windows.
      evidence: What each one's values say about it.
      posterior: What is believed of each, given the others too.
      by_later: The evidence from the next few blocks that the capture is of this code and no other.
    """

    windows: Windows
    evidence: Evidence
    posterior: trellis.SyncPosterior
    by_later: Float[np.ndarray, " steps"]


class _Undecided(NamedTuple):
    """The undecided steps at several alignments, of which the followed one is the first.

    `twins` says which pairs of them differ at most by a sign that the parity cannot tell.
    """

    alignments: list[Alignment]
    twins: Bool[np.ndarray, "alignments alignments"]
    windows: Windows
    evidence: Evidence
    posterior: trellis.SyncPosterior


class Aligner:
    """Cuts a capture into windows at its likeliest alignment, while the caller extends `buffer`.

    The first frame is expected at `offset`. Only `signs` are allowed, and the first is expected.

    Attributes:
      decoder_sees: Set while the decoder finds blocks that the evidence here is too weak to show.
        No other alignment is then searched for.
    """

    def __init__(
        self, code: Code, buffer: CaptureBuffer, offset: int, signs: tuple[int, ...]
    ) -> None:
        self._code, self._buffer, self._offset, self._signs = code, buffer, offset, signs
        self._layout = layout = buffer.layout
        self._search, self._reach = search.OffsetSearch(code, buffer, signs), neighbours(code.n)
        aliases = search.aliases(code, layout)
        self._aliases = [move for move in aliases if len(signs) > 1 or move != search.INVERSION]
        self._followed = Alignment(offset % layout.period, signs[0])
        self._cursor = offset + len(layout.sync)  # Where its next window starts.
        self._joined = self._cursor  # Where it was taken up.
        self._filtered: trellis.Filtered | None = None
        self._found: dict[Alignment, int] = {}  # By the search, with their last good windows.
        self._searched = -code.n  # The steps that start before this position were searched.
        self._usual = np.zeros(2)  # The latest blocks' mean `total` and `by_parity`.
        self._longest, self._switches, self.decoder_sees = 8 * self._reach, 0, False

    def decided(self, ended: bool, live: bool) -> Iterator[tuple[Alignment, Aligned]]:
        """All the windows that can be decided now. If `live`, a step that is sure does not wait."""
        n, end = self._code.n, self._buffer.end
        while True:
            ahead = np.arange(self._longest + 1)
            starts, _ = self._layout.blocks(self._followed.phase, self._cursor, ahead)
            # At the end another alignment may have a whole window where this one has half.
            count = int((starts[:-1] + (n // 2 if ended else n) <= end).sum())
            is_last = count < self._longest
            if not count or (is_last and not ended and not live):
                return
            span = self._searched_span(count, ended and is_last)
            chosen = self._chosen(span)
            ready = max(len(chosen) - self._reach, 0)
            if is_last and len(chosen) == count and (ended or live):
                share = (span.posterior.on @ span.twins)[np.arange(count), chosen]
                is_sure = ended | (share > _SURE) | span.evidence.is_blank[:count, 0]
                ready += int(np.argmin([*is_sure[ready:], False]))
            if not ready:
                return
            chosen[0] *= self._switches < 3  # Near ties must not send it to and fro for ever.
            kept = int(np.argmax([*(chosen[:ready] > 0), True]))
            then = chosen[kept] if kept < ready else 0
            cursor = span.windows.start[kept, then] if then else starts[kept]
            self._advance(span, kept, then, int(cursor))
            # A window may pass the ends of the capture by a few values, which count as erased.
            inside = (starts >= self._offset - n // 16) & (starts + n <= end + n // 16)
            if len(steps := np.flatnonzero(inside[:kept])):
                yield span.alignments[0], self._aligned(span, steps)
            # Not sooner: the caller may read the values around those windows from the buffer.
            needed = (self._reach + 2) * (n + len(self._layout.sync)) + self._layout.period
            self._buffer.forget(self._cursor - needed)

    def _searched_span(self, count: int, is_end: bool) -> _Undecided:
        """The first of the next `count` steps, as far as they were searched wherever needed."""
        span, reach = self._span(count), self._reach
        for searches_left in (3, 2, 1, 0):
            starts = span.windows.start[:, 0]
            weak, near_edge = self._suspects(span, is_end and len(starts) == count)
            due = np.flatnonzero((weak | near_edge) & (starts >= self._searched))
            if not searches_left or not len(due) or due[0] > 2 * reach:
                break
            steps = np.arange(due[0], due[due < due[0] + 2 * reach][-1] + 1)
            wide = bool(weak[steps].any())
            # The cost of trying every offset grows as n^4, so a long code tries fewer steps.
            tried = steps[-max(int(16 * (256 / self._code.n) ** 3), 1) :] if wide else steps
            self._found |= self._search(self._followed.phase, self._cursor, tried, wide)[0]
            self._searched = int(starts[steps[-1]]) + self._code.n // 2
            if self._candidates() != span.alignments:
                span = self._span(min(len(starts), 6 * reach))
        stop = max(due[0], reach + 1) if len(due) else None
        return span._replace(posterior=jax.tree.map(lambda x: x[:stop], span.posterior))

    def _candidates(self) -> list[Alignment]:
        """The followed alignment, its aliases, those still probable, and those that were found."""
        period, (phase, sign) = self._layout.period, self._followed
        close = [Alignment((phase + shift) % period, sign * turn) for shift, turn in self._aliases]
        likely = [one for one, weight in (self._filtered or {}).items() if weight.sum() > 1e-3]
        found = sorted(self._found, key=self._found.__getitem__)[:_MOST_FOUND]
        every = [self._followed, *close, *likely, *found]
        if search.INVERSION in self._aliases:
            # Otherwise a slip that only one sign could explain would speak for that sign.
            every += [Alignment(one.phase, -one.sign) for one in every]
        return list(dict.fromkeys(every))

    def _span(self, count: int) -> _Undecided:
        """Weighs the candidates over the next `count` steps."""
        code, alignments, reach = self._code, self._candidates(), self._reach
        phase, sign = np.transpose(alignments)
        twins = phase == phase[:, None]
        twins &= (sign == sign[:, None]) | (search.INVERSION in self._aliases)
        windows = self._buffer.windows(alignments, self._cursor, np.arange(-reach, count))
        seen, has_ties = (windows, weigh(code, windows)), bool(self._aliases)
        posterior = trellis.follow(
            code, self._layout, alignments, *seen, self._filtered, has_ties, twins[0]
        )
        windows, evidence = jax.tree.map(lambda x: x[reach:], seen)
        return _Undecided(alignments, twins, windows, evidence, posterior)

    def _suspects(self, span: _Undecided, is_end: bool) -> tuple[np.ndarray, np.ndarray]:
        """The steps where blocks may be anywhere else, and where they may be a little way off."""
        own, runs = span.posterior, []
        weak = own.empty > 0.5
        weak &= np.convolve(weak, np.ones(3), "full")[1:-1] > (len(weak) > 1)
        for mean, values in zip(self._usual, (own.total, own.by_parity), strict=True):
            usual = max(mean, np.median(values[: 2 * self._reach]))
            runs.append(int(np.clip(_TELLING / max(usual, 1), 2, 4 * self._reach)))
            if usual * runs[-1] > _TELLING / 2:
                weak |= _falls_short(np.maximum(values, -usual / 4), usual / 4, runs[-1])
        elsewhere = np.array([phase != self._followed.phase for phase, _ in span.alignments])
        # An alias may have hidden the slip for a while, and after the last step nothing can tell.
        edges = weak | (own.on[:, elsewhere].sum(1) > 0.01)
        edges |= span.windows.start[:, 0] == self._joined
        edges[-1] |= is_end
        near_edge = np.convolve(edges, np.ones(2 * runs[0] + 1), "full")[runs[0] : -runs[0]] > 0
        wanted = ~span.evidence.is_blank[:, 0] & (not self.decoder_sees)
        return weak & wanted, near_edge & wanted

    def _chosen(self, span: _Undecided) -> Int[np.ndarray, " steps"]:
        """The index of each step's best alignment. In a gap it is the followed one's, 0."""
        on, twins = span.posterior.on, span.twins
        keeps_sign = np.array([sign == self._followed.sign for _, sign in span.alignments])
        favoured = on * np.where(keeps_sign, _INVERT_ABOVE, 1)
        best = (favoured * twins[(on @ twins).argmax(1)]).argmax(1)
        return np.where(span.posterior.is_block, best, 0)

    def _aligned(self, span: _Undecided, steps: Int[np.ndarray, " steps"]) -> Aligned:
        """Some steps of a span, at its first alignment."""
        windows, evidence = jax.tree.map(lambda x: x[steps, 0], (span.windows, span.evidence))
        by_parity = span.posterior.by_parity * span.posterior.on[:, 0]
        later = np.append(np.convolve(by_parity, np.ones(self._reach))[self._reach :], 0)
        posterior = jax.tree.map(lambda x: x[steps], span.posterior)
        return Aligned(windows, evidence, posterior, later[steps])

    def _advance(self, span: _Undecided, count: int, then: int, cursor: int) -> None:
        """Passes `count` steps, and follows the alignment of index `then` from `cursor` on."""
        n, posterior, self._cursor = self._code.n, span.posterior, cursor
        is_block = posterior.is_block[:count]
        if is_block.any():
            latest = np.stack([posterior.total, posterior.by_parity], 1)[:count]
            latest = latest[is_block][-4 * self._reach :]
            weight = len(latest) / (len(latest) + self._reach * self._usual.any())
            self._usual += weight * (latest.mean(0) - self._usual)
        if count:
            last = posterior.filtered[count - 1]
            self._filtered = dict(zip(span.alignments, last / last.sum(), strict=True))
        if then:
            self._found[self._followed] = max(self._found.get(self._followed, 0), self._cursor)
            self._followed, self._joined = span.alignments[then], self._cursor
        self._switches = 0 if count else self._switches + 1
        self._found = {one: at for one, at in self._found.items() if at > self._cursor - n}
        is_steady = not then and is_block.all() and count + 2 * self._reach >= self._longest
        self._longest = min(4 * self._longest, _LONGEST_SPAN) if is_steady else 8 * self._reach


def _falls_short(values: np.ndarray, least: float, run: int) -> Bool[np.ndarray, " steps"]:
    """The steps of every run whose mean is below `least`. The last runs are cut short."""
    short = np.convolve(values - least, np.ones(run), "full")[run - 1 :] < 0
    short[max(len(values) - run // 2 + (run == 2), 0) :] &= run == 2
    return np.convolve(short, np.ones(run), "full")[: len(values)] > 0
