"""What makes the frames comparable: their flux scales, backgrounds and missing PSFs."""
