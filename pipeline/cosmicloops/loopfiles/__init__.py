"""Reading and writing one loop, in each form of file that docs/how-to/loop-files.md describes."""
