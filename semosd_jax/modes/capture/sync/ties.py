"""Where the bytes may choose among tracks that the parity cannot tell apart.

On BCH and Reed-Muller codes a codeword's complement is a codeword. On a cyclic code, blocks that
begin with the same bits are codewords when shifted too. Any numbers could have been sent, so only
text shows which reading is right, and only where it is far likelier than numbers that resemble it.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from semosd_jax.codes.linear import Code
from semosd_jax.modes.capture.sync.evidence import Evidence, message_bytes
from semosd_jax.modes.capture.sync.stream import Windows
from semosd_jax.modes.capture.sync.text_odds import text_odds

# Bytes that are judged together, and the log odds that they must reach. A short stretch finds text
# beside other data, but shows less of a record. Set on simulated numbers and on validation text.
_STRETCHES = (96, 7.0), (32, 12.0)
_NO_BLOCK = -3.0  # In nats. A window that fits the code worse than this is taken for a gap.
_SURE_BIT = 10.0  # An LLR.


def is_text(
    code: Code, windows: Windows, evidence: Evidence, path: Int[np.ndarray, " rounds"]
) -> Bool[np.ndarray, " rounds"]:
    """Which rounds lie in a stretch that is evidently text.

    Args:
      code: The code.
      windows: Of the rounds of `path`, after some that were decided on the first track.
      evidence: For those windows.
      path: The track to read in each of the last rounds.
    """
    rounds, earlier = len(windows.start), len(windows.start) - len(path)
    found = np.zeros(rounds, bool)
    if code.k % 8 == 0:
        llr = _message_llrs(code, windows, evidence, np.pad(path, (earlier, 0)))
        for size, evident in _STRETCHES:
            length = min(max(8 * size // code.k, 1), rounds)
            for first in [*range(earlier, rounds - length, max(length // 2, 1)), rounds - length]:
                own = slice(first, first + length)
                if not found[own].all():
                    found[own] |= text_odds(llr[own].reshape(-1, 8)) > evident
    return found[earlier:]


def _message_llrs(
    code: Code, windows: Windows, evidence: Evidence, path: Int[np.ndarray, " rounds"]
) -> Float[np.ndarray, "rounds k"]:
    """From the nearest codeword where that is likely right, and zeros in a gap."""
    on = np.arange(len(path)), path
    llr = windows.values[on] * evidence.scale[on][:, None] * code.is_systematic
    if code.coset is not None:
        llr = llr * (1 - 2.0 * code.coset)
    decoded = _SURE_BIT * (1 - 2.0 * np.unpackbits(message_bytes(code, evidence.word[on]), axis=1))
    llr = np.where(evidence.lead[on][:, None] > 0, decoded, llr[:, code.columns[: code.k]])
    return (llr * (evidence.by_code[on][:, None] > _NO_BLOCK)).astype(np.float32)
