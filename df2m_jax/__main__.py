"""`python -m df2m_jax` is the `df2m` command."""

from df2m_jax.cli import main

if __name__ == "__main__":
    main()
