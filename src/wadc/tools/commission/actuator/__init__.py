"""The open-loop test of one actuator at a generator: its sign, gain and lag."""
