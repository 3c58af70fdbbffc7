"""Proper coaddition: measure and place each frame, weigh it, clean it and add it."""
