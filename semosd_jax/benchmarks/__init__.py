"""What only `sims.paper`, `sims.speed` and `--sbert` use: timing, peers and the paper's studies."""
