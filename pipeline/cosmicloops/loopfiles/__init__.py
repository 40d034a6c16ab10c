"""Reading and writing one loop, in each form of file that docs/loops.md describes."""
