"""Apply the kernels tile by tile, and work out the noise of the result."""
