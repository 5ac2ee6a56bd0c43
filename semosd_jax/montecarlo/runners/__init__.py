"""The ways to run trials through a decoder. `protocol.py` says what they share."""
