"""MAP decoding with a memory of the link, and lookahead."""
