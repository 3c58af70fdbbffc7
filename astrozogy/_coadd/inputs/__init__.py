"""Each input, read and measured once, and kept until it is added."""
