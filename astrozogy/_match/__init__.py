"""Fit what still differs between two frames of a static sky."""
