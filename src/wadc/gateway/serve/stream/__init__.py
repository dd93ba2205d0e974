"""The C37.118.2 stream that the gateway serves: its sources' stations, aligned, and its own values."""
