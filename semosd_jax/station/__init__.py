"""Audio from files, a folder or a pipe, the journal of a run, and the memory file."""
