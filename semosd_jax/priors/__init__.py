"""Byte models: the T5 encoder, the denoiser, the causal model and their files."""
