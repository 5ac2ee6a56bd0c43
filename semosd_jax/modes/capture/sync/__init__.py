"""Block synchronisation: where in a capture the codewords are, and with which sign.

An *alignment* is a hypothesis of offset and sign. It cuts the capture into *windows* of n values,
each of which may be a block. A *step* is one window of each alignment, all within half a block of
one another. *Evidence* is a log likelihood ratio against random signs, in nats.
"""
