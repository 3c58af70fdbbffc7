"""Defects of the detector: how each is found, flagged and repaired."""
