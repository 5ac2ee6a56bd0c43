"""The FT8 prior: who will send what in a slot, given the memory, and which messages to try."""
