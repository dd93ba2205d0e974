"""Modbus/TCP: register maps, one connection, and the device's end for the emulator."""
