"""Decoding what a demodulator gives: soft values of unknown scale and sign."""
