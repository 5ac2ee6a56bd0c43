"""What `sims.packet` prints."""
