"""Results in other programs' formats. Each writer takes runs one at a time, and never loads a waveform."""
