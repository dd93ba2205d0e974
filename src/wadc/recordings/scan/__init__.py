"""Months at a time: a long folder or archive is analysed span by span, in parallel, and can be resumed."""
