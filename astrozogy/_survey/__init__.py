"""Many images: searches, light curves and completeness."""
