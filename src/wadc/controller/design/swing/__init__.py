"""Design from machine data: a model of the rotors' swings, and the paper's method."""
