"""The one runner, which hands out the tasks of a sweep, a scan or a table, and the lives that they need."""
