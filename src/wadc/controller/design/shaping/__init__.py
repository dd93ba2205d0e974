"""Tunes a law for any actuators and signals, by shaping the frequency responses of its loops."""
