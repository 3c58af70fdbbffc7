"""The two resamplers, and what they do to a PSF."""
