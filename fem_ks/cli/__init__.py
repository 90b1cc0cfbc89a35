"""The ``fem-ks`` command: one module for each subcommand, and no physics."""
