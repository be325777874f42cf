"""The `hpccov` command: one module a subcommand."""
