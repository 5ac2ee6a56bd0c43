"""The ways to run trials through a decoder. `counting.py` is the loop that they share."""
