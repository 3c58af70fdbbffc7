"""Step 4: fit what still differs between two frames of a static sky."""
