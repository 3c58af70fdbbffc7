"""The PSF that the stars of an image show."""
