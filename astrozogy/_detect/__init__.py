"""Step 6: find, classify and measure what changed."""
