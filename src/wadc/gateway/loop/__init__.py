"""The path of each frame, from an aligned instant to the setpoints. No I/O."""
