"""The steps wired together into `ProperSubtraction`."""
