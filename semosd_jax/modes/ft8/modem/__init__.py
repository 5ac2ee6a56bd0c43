"""FT8's physical layer: bits to audio, and audio to likelihoods of tones."""
