"""The formats of a demodulator's soft values."""
