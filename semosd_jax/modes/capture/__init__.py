"""From a demodulator's soft values to messages. `receiver.py` joins the stages.

1. `sync` cuts the capture into windows of n values, and finds their sign and which hold blocks.
2. `calibration` scales those windows to LLRs.
3. `decoding` runs the decoder, and `presence` decides with its help whether a block was sent.
4. `framing` says where messages end, and `diagnosis` why a capture does not fit.

`results` stores the blocks, and `transmission` makes a capture to try all this on.
"""
