"""Jobs in which the atoms move: minima, saddles, scans, vibrations and reactions."""
