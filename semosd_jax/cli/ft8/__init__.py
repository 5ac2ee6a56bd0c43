"""The terminal's side of `sims.ft8`."""
