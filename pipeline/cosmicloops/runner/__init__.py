"""The runner, which hands out the tasks of a sweep, a scan or a table to workers and collects the results."""
