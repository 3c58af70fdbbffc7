"""Find, classify and measure what changed."""
