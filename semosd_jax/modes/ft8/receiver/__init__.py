"""Decodes one slot, with the modem's likelihoods and the prior."""
