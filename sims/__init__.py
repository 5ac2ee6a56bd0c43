"""Commands: `python -m sims.{bler,paper,speed,send,decode}`."""
