"""The `jpalt` command. Each subcommand imports the library inside its function, so that help is instant."""

from jpalt.cli.app import main

__all__ = ["main"]
