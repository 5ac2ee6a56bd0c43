"""A beam search along the states of an encoder and a source."""
