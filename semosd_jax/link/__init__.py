"""A receiver for a stream of messages, and its memory of the link."""
