"""The entry point for `python -m cosmicloops`, which runs the command-line interface."""

from cosmicloops.cli import main

main()
