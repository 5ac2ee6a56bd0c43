"""From a demodulator's soft values to messages. `receiver.py` joins the stages.

1. `alignment` finds the windows of the stream that hold blocks, and their sign. It asks `search`
   for tracks to consider, `evidence` for how well each window fits, and `trellis` for posteriors.
2. `calibration` makes those windows LLRs.
3. `decoding` runs the decoder, and joins its confidence with that of the earlier stages.
4. `framing` says where messages end, and `diagnosis` why a capture does not fit.

A window is n values in a row. A track is an endless run of windows as `layout` spaces them, at one
offset and sign. A round is one window of each track, all within half a block of one another.
Evidence is a log likelihood ratio against random signs, so that of noise is seldom above zero.
"""
