"""The weights and kernels of the frames, and their sum, tile by tile."""
