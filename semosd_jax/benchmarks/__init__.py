"""What only `sims.paper` and `sims.speed` use: timing, peers and the paper's studies."""
