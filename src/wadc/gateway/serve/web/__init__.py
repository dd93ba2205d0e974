"""The read-only HTTP face of the gateway, in a process of its own so that no request can delay a setpoint."""
