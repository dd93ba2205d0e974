"""`wadc demo`: the emulator and a real gateway on loopback, with the damping measured before and after."""
