"""The public functions behind the commands, such as `run` and `load`, which combine the lower packages."""
