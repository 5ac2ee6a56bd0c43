"""MAP decoding under a causal byte model."""
