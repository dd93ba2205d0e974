"""Setpoints to devices: `link` is the policy, and `driver` what it needs from a protocol such as `modbus`."""
