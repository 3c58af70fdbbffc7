"""Measure the sky, noise, defects, sources and PSF of each image."""
