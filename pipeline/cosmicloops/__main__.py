"""The command, as `python -m cosmicloops`."""

from cosmicloops.cli import main

main()
