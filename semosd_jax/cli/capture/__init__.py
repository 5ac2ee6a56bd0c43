"""The terminal's side of `sims.send` and `sims.decode`."""
