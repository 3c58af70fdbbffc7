"""Tables of stars and targets, and the zero point that a catalogue gives."""
