"""The sources of an image, and which of them are stars."""
