"""Matplotlib pictures. Each draws on `ax`, or on a new figure, and returns the axes.

They take labelled results and plain ones alike.
"""

from df2m_jax.plots.diagnostics import elbo, errors
from df2m_jax.plots.series import curves, forecast
from df2m_jax.plots.structure import factor, loadings, temporal_covariance

__all__ = ["curves", "elbo", "errors", "factor", "forecast", "loadings", "temporal_covariance"]
