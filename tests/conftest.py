"""Settings that must be in place before JAX starts."""

import os

# The tests' problems are tiny, so nearly all their time is compilation: turn optimisation off.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
