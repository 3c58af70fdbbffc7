"""Step 2: measure the sky, noise, defects, sources and PSF of each image."""
