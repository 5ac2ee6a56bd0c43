"""Training of the demodulators and the prior."""
