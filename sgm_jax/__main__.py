"""``python -m sgm_jax``."""

from sgm_jax._cli import main

if __name__ == "__main__":
    main()
