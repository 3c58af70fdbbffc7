"""The map between two lists of sources: guessed, tested against chance, then fitted."""
