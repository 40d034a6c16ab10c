"""The one reader of users' tables of numbers.

Its rule is that a table is either understood in full or refused with the cause. A heading is never ignored,
and a line that could be data is never dropped. docs/reference/tables.md lists the forms that it reads.
"""
