"""Measurements of speed and memory, for docs/performance.md. They are not part of the package."""
