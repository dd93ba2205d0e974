"""What the parts of the gateway pass to each other."""
