"""Find how two images lie on each other, and bring them onto one grid."""
