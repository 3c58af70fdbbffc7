"""Fluxes for tables, weighted for each source's own brightness."""
