"""A design laid out for an engineer to sign off."""
