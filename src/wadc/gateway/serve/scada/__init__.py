"""The control room's view of the points, and its commands. Each protocol is served by a process of its own."""
