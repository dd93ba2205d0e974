"""From the sources' frames to aligned instants."""
