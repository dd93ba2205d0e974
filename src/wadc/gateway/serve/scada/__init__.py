"""The Modbus/TCP server that a substation's RTU polls: its points, and its process."""
