"""From a scan as it was read to a scan that a method can use."""
