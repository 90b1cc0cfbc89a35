"""``python -m fem_ks``."""

from fem_ks.cli.main import main

if __name__ == "__main__":
    main()
