"""Step 3: find how two images lie on each other, and bring them onto one grid."""
