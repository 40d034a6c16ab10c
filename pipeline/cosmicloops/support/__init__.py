"""Utilities that several layers share, such as errors, paths, text files, tables and settings."""
