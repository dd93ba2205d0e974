"""Checks that an engineer runs before arming: of the wiring, and of the actuators."""
