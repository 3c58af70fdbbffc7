"""Calling the plugins of a job, and checking what they return."""
