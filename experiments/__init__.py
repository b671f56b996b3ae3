"""Scripts that rebuild the tables and figures in docs/. They are not part of the package."""
