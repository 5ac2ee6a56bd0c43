"""BPSK over AWGN and Gilbert-Elliott noise, the receivers' LLRs, and bounds."""
