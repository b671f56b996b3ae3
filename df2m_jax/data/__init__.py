"""Panels, their labels and transforms, and the files they come from."""
