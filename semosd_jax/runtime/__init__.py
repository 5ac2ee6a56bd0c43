"""Where programs run: cores, devices and the compiler's options."""
