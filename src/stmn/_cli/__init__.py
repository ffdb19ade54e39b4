"""The `stmn` command: its flags, console and files. It imports the public functions only once there is work to do."""

from stmn._cli.commands import main

__all__ = ["main"]
