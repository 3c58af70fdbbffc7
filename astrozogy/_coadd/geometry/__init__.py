"""Where each frame lies, the grid of the coadd, and the frames resampled onto it."""
