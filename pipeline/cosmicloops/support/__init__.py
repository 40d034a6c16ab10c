"""What several layers need: errors, paths, text files, tables, settings and the background's stages."""
