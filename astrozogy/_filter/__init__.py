"""Step 5: apply the kernels tile by tile, and work out the noise of the result."""
