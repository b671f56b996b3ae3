"""The methods that `df2m_jax.baselines` presents."""
