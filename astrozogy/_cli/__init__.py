"""The ``astrozogy`` command. Nothing heavy is imported until the arguments are understood."""

from astrozogy._cli.entry import main

__all__ = ["main"]
