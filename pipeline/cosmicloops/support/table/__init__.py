"""The reader for every table of numbers that a user supplies.

A table is either understood in full, or refused with a message that gives the reason. A heading is never
ignored, and a line that could be data is never dropped. docs/reference/tables.md lists the accepted formats.
"""
