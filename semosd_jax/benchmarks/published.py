"""What the paper reports besides error rates (Yue, Vucetic and Li, arXiv 2605.02296)."""

import functools

from semosd_jax.montecarlo.results import paper

_FIGURES: paper.Figures = {
    **paper.BLER,
    ("ms_per_block", "bch127_64", "awgn"): (
        [0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0],
        {
            "osd": [992.0, 819.0, 648.0, 434.0, 310.0, 228.0, 164.0],
            "semosd_bytes": [157.0, 164.0, 148.0, 139.0, 116.0, 91.0, 67.0],
            "semosd_bits": [1850.0, 1139.0, 785.0, 558.0, 434.0, 323.0, 222.0],
            "semosd": [1990.0, 1294.0, 885.0, 677.0, 534.0, 402.0, 281.0],
        },
    ),
    ("sbert", "rs16_8", "awgn"): (
        [1.0, 2.0, 3.0],
        {
            "bm": [0.275, 0.3, 0.353],
            "osd": [0.907, 0.99, 1.0],
            "semosd_bytes": [0.756, 0.858, 0.925],
            "semosd_bits": [0.992, 1.0, 1.0],
            "semosd": [0.993, 1.0, 1.0],
        },
    ),
    ("sbert", "bch127_64", "awgn"): (
        [1.0, 2.0, 3.0],
        {
            "bm": [0.311, 0.427, 0.686],
            "osd": [0.906, 0.994, 1.0],
            "semosd_bytes": [0.784, 0.865, 0.951],
            "semosd_bits": [0.994, 1.0, 1.0],
            "semosd": [0.995, 1.0, 1.0],
        },
    ),
    ("sbert", "rs16_8", "ge"): (
        [4.0, 8.0, 12.0],
        {
            "bm": [0.932, 0.955, 0.986],
            "osd": [0.908, 0.966, 0.998],
            "semosd_bytes": [0.969, 0.986, 0.999],
            "semosd_bits": [0.931, 0.979, 1.0],
            "semosd": [0.98, 0.996, 1.0],
        },
    ),
}
# The paper's `bler`, `ms_per_block` or `sbert` by dB, for a code, a channel and a decoder.
curve = functools.partial(paper.curve, _FIGURES)

# The share of blocks said to reach the model behind BM, by channel and dB.
MODEL_SHARE = {("awgn", 3.0): 0.30, ("ge", 14.0): 0.01}

# Figure 3: the prefix, the hard decision, and the paper's top byte and its probability.
EXAMPLE_CONTEXT = "The cat is sleeping on t"
EXAMPLE_NOISY = bytes.fromhex("e8652073ef666121")
EXAMPLE_TOP = list(zip("he sofa ", (0.96, 0.99, 0.99, 0.98, 0.95, 0.98, 0.98, 0.85), strict=True))
