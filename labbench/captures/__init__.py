"""Waveform files that other tools wrote."""
