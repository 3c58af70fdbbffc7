"""Step 1: turn whatever the caller has into an `Image`."""
