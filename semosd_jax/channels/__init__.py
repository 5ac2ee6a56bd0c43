"""BPSK in noise, fading and bursts; the scale of its LLRs; and bounds on its error rates."""
