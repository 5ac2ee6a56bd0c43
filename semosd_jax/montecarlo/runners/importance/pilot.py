"""Tunes a proposal to a decoder, on blocks that are not counted.

Exponential tilts of five families are tried on a ladder of rising strengths, until the decoder
fails. Each family is then fitted to the failures that it explains best (the cross-entropy method),
and the shares are those that give the least variance. A tilt that is too strong or misses a way to
fail would give a low estimate with a tight interval, so some blocks always come from the ladder.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy import special

from semosd_jax.montecarlo.runners.importance.proposal import BlockStats, Proposal
from semosd_jax.montecarlo.runners.importance.space import Space, Tilt

# Draws so many blocks from a proposal, and returns the failed ones and the component of each.
Experiment = Callable[[Proposal, int], tuple[BlockStats, np.ndarray]]

_LADDER = 2 * 1.5 ** np.arange(15)  # KL divergence from the true noise, in nats a block.
_ENOUGH = 0.04  # The share of failures at which the ladder ends, or plain counting will do.
# The share of blocks that stays untuned. A short pilot on text sees the blocks that fail often, and
# hardly any of the many that seldom do.
_UNTUNED, _UNTUNED_ON_TEXT = 0.25, 0.45
_TEXT_SLOPE = 0.4  # Before a fit, a block of text is tilted by exp(this times its surprisal).
_ONE_BLOCK, _ONE_FAILING_BLOCK = 0.08, 0.4  # A block's largest share, before a fit and after.
_ANY_BLOCK = 0.1  # About this share of the text is drawn untilted.
# (depth, slope): a family raises values below -depth evenly, and those above by less, at this slope
# in the LLR. They suit a count of errors, a competing codeword, and errors in the surest bits.
_FAMILIES = ((0.0, 30.0), (1.2, 0.5), (0.4, 1.5), (0.9, 1.5))


def tune(space: Space, experiment: Experiment, is_slow: bool) -> Proposal:
    """The proposal to count with. A decoder that `is_slow` on hard blocks gets a shorter pilot."""
    rung_blocks, round_blocks, rounds = (512, 512, 2) if is_slow else (1024, 2048, 4)
    plain = Proposal.even(np.zeros((1, space.size)))
    tried: list[tuple[float, Proposal]] = []
    failures: list[BlockStats] = []
    is_text = len(space.surprisals) > 1

    def run(proposal: Proposal, blocks: int) -> Float[np.ndarray, " surprisals"]:
        """Tries a proposal, and gives the share that failed with no light shift, by surprisal."""
        stats, component = experiment(proposal, blocks)
        tried.append((blocks, proposal))
        failures.append(stats)
        return stats.counts[~proposal.is_light[component], space.groups[-1].bins].sum(0) / blocks

    if run(plain, rung_blocks).sum() > _ENOUGH:
        return plain._replace(is_tuned=np.ones(1, bool))
    text = np.zeros(space.size)  # A tilt of the text alone.
    text[space.groups[-1].bins] = _TEXT_SLOPE * space.surprisals
    text = _capped(space, text, _ONE_BLOCK)
    light, rungs = Proposal.even(text[None], is_light=True), [Proposal.even(text[None])]
    for nats in _LADDER:
        rungs.append(Proposal.even(_rung(space, nats, text)))
        failed = run(Proposal.mix((0.95, rungs[-1]), (0.05, light)), rung_blocks)
        # One odd word must not end the ladder, but blocks that are most of the corpus may.
        if failed.sum() - is_text * min(failed.max(), _ONE_FAILING_BLOCK) > _ENOUGH:
            break
    fitted = rungs[-1].tilt
    rungs.append(Proposal.even(_rung(space, 1.5 * nats, text)))
    untuned = Proposal.mix((1, light), (0.5, rungs[0]), *((1.5, rung) for rung in rungs[-4:]))
    proposal, guard = untuned, _UNTUNED_ON_TEXT if is_text else _UNTUNED
    for left in reversed(range(rounds + 1)):
        stats = BlockStats(*map(np.concatenate, zip(*failures, strict=True)))
        if not len(stats.counts):
            break
        log_weight = Proposal.mix(*tried).log_weight(stats)
        fitted = _fit(space, fitted, stats, _clipped(log_weight))
        varied = space.normalised(np.concatenate([fitted, 0.85 * fitted]))
        choices = Proposal.mix((1, Proposal.even(varied)), (1, untuned))
        tuned = _least_variance(choices, stats, log_weight)
        # While tuning, every fitted tilt gets blocks to learn from.
        learning = [(0.3, Proposal.even(fitted))] * bool(left)
        proposal = Proposal.mix((1 - guard, tuned), (guard, untuned), *learning)
        if left:
            run(proposal, round_blocks)
    return proposal


def _capped(space: Space, tilt: Tilt, one_block: float) -> Tilt:
    """The tilt with each block's share capped, or those that seldom fail would go unseen."""
    tilt, group = space.normalised(tilt), space.groups[-1]
    most = np.log(np.maximum(one_block * space.blocks_in_bin / group.chance, 2))
    for _ in range(20):
        tilt[..., group.bins] = np.minimum(tilt[..., group.bins], most)
        tilt = space.normalised(tilt)
    tilt[..., group.bins] = np.logaddexp(tilt[..., group.bins], np.log(_ANY_BLOCK))
    return space.normalised(tilt)


def _rung(space: Space, nats: float, text: Tilt) -> Tilt:
    """A tilt of each family, and a shift of the mean, all `nats` away from the true noise."""
    value, chance = space.centres, space.groups[0].chance
    lift = np.linspace(-10, 20 + 2.5 / space.sigma**2, 1000)[:, None]
    families = [
        np.logaddexp(0, lift - 2 * slope * np.maximum(value + depth, 0) / space.sigma**2)
        for depth, slope in _FAMILIES
    ]
    families.append(-np.linspace(0, 1.5, 1000)[:, None] * value / space.sigma**2)
    tilts = np.tile(text, (len(families), 1))
    for tilt, family in zip(tilts, families, strict=True):
        family = family - special.logsumexp(family + np.log(chance), 1, keepdims=True)
        divergence = space.n * (np.exp(family + np.log(chance)) * family).sum(1)
        for group in space.groups[:-1]:
            tilt[group.bins] = family[np.abs(divergence - nats).argmin()]
    return tilts


def _clipped(log_weight: Float[np.ndarray, " failures"]) -> Float[np.ndarray, " failures"]:
    """Weights of at most 1, with the few largest cut down so that none decides the fit alone."""
    top = np.sort(log_weight)[-1 - int(len(log_weight) ** 0.5 / 2)]
    return np.exp(np.minimum(log_weight - top, 0))


def _fit(
    space: Space, tilts: Tilt, stats: BlockStats, weight: Float[np.ndarray, " failures"]
) -> Tilt:
    """Moves each tilt toward the histogram of the failures that it explains, smoothly."""
    shares, tilts = np.full(len(tilts), 1 / len(tilts)), tilts.copy()
    for _ in range(8):
        own = weight[:, None] * special.softmax(stats.counts @ tilts.T + np.log(shares), 1)
        shares, observed = (own.sum(0) + 0.1) / (own.sum() + 0.1 * len(tilts)), own.T @ stats.counts
        for group in space.groups:
            index = np.arange(len(group.chance))
            is_same_side = group.side[:, None] == group.side
            near = np.exp(-((index[:, None] - index) ** 2) / 12) * is_same_side
            draws = own.sum(0)[:, None] * group.draws
            expected = draws * group.chance * np.exp(tilts[:, group.bins])
            change = np.log((observed[:, group.bins] @ near + 3) / (expected @ near + 3))
            # A bin that is likelier to fail is never made rarer than the next.
            falling = (tilts[:, group.bins] + change)[:, ::-1]
            tilts[:, group.bins] = np.maximum.accumulate(falling, 1)[:, ::-1]
        tilts = space.normalised(tilts)
    return _capped(space, tilts, _ONE_FAILING_BLOCK)


def _least_variance(
    choices: Proposal, stats: BlockStats, log_weight: Float[np.ndarray, " failures"]
) -> Proposal:
    """The mixture of `choices` whose weights have the least second moment: a convex problem."""
    ratios, share = choices.log_ratios(stats), choices.share
    most = ratios.max(1)
    ratios, terms = np.exp(ratios - most[:, None]), special.softmax(log_weight - most)
    for _ in range(40):
        share = share * np.sqrt(terms / (ratios @ share) ** 2 @ ratios) + 1e-100
        share = np.maximum(share / share.sum(), 1e-6)
    tuned = choices._replace(share=share, is_tuned=np.ones(len(share), bool))
    return tuned.only(share > 0.01)
