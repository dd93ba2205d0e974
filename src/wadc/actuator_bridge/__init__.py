"""Setpoints to devices: `link` is the policy, `driver` what it needs from a protocol, and `endpoints` picks that."""
