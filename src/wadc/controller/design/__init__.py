"""When to design, and how a law is chosen, tuned and verified."""
