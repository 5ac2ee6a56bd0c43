"""A folder for each kind of real signal, with all that is particular to it."""
