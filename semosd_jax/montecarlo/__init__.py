"""Error rates by simulation: what is sent, how it is counted, and where the counts are kept."""
