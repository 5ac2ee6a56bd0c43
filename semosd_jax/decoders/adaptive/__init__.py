"""The pure half of `Adaptive`: a language model that learns, and MAP's search under it."""
