"""Pretrained causal models of tokens, and their probabilities of bytes."""
