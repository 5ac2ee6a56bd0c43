"""Block synchronisation: where in a capture the codewords are."""
