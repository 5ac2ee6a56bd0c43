"""The numbers of FT8's physical layer. The signal processing takes all of them from here.

FT4 has the same code and messages, and differs in these and in a scrambler.
"""

import numpy as np

SLOT_S = 15.0
SHORTEST_S = 5.0  # Less audio cannot hold the 26 symbols that carry 77 bits, and a Costas array.
ONE_SLOT_S = 20.0  # Audio up to this long is one slot, since a recorder may run over a little.
START_S = 0.5  # A transmission with a time offset (DT) of 0 starts this far into its slot.
SYMBOL_S = 0.16
SPACING_HZ = 1 / SYMBOL_S
BANDWIDTH_TIME = 2.0  # Of the Gaussian filter on the frequency.
RAMP_SYMBOLS = 1 / 8  # The amplitude rises and falls over this long.
SAMPLE_RATE = 12_000
SNR_BANDWIDTH_HZ = 2500.0

GRAY = np.array([0, 1, 3, 2, 5, 6, 4, 7])  # The tone of each value of a symbol's bits.
TONES = len(GRAY)
BITS = TONES.bit_length() - 1
WIDTH_HZ = TONES * SPACING_HZ
# The bits of each tone, first bit first.
TONE_BITS = np.argsort(GRAY)[:, None] >> np.arange(BITS)[::-1] & 1

SYMBOLS = 79
_COSTAS, _COSTAS_STARTS = (3, 1, 4, 0, 6, 5, 2), (0, 36, 72)
SYNC_SYMBOLS = np.add.outer(_COSTAS_STARTS, np.arange(len(_COSTAS))).ravel()
SYNC_TONES = np.tile(_COSTAS, len(_COSTAS_STARTS))
DATA_SYMBOLS = np.setdiff1d(np.arange(SYMBOLS), SYNC_SYMBOLS)

# The probability of each tone in each symbol before the message is known.
TONE_PRIOR = np.full((SYMBOLS, TONES), 1 / TONES, np.float32)
TONE_PRIOR[SYNC_SYMBOLS] = np.eye(TONES)[SYNC_TONES]
