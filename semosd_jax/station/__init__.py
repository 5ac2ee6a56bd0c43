"""What any mode needs to run unattended: its audio, its logs, and its memory from run to run.

A mode takes pieces from an `AudioSource`, and gives what it decodes to a `Journal`, which also
keeps its `MemoryFile`. `tests/station/test_toy_mode.py` has a whole mode on one page.
"""
