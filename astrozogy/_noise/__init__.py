"""The noise of the score beyond that of the pixels, and the significance that follows."""
