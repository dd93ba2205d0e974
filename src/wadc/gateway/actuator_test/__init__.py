"""The open-loop test of an actuator, without its I/O: the signal, the measured response, and the verdict."""
