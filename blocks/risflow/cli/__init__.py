"""The `risflow` command, one subcommand a file."""
