"""The sky and the noise of an image, from a sample of its pixels."""
