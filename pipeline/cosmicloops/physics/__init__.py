"""Questions about one loop, with a module or a folder for each."""
