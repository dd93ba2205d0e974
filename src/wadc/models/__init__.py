"""The path from actuators to signals, with its uncertainty, and the sources that it comes from."""
