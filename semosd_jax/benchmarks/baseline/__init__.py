"""The separate design that joint decoding is compared with: compress the text, then code it."""
