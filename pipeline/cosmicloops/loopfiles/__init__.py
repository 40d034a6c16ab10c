"""Reading and writing a single loop, in the file formats that docs/how-to/loop-files.md describes."""
