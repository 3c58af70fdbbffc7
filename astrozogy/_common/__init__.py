"""What every step shares: errors, flags, hooks, threads and the shapes of the data."""
