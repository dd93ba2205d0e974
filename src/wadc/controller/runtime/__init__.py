"""What runs on each frame: the law, the limits and the probe."""
