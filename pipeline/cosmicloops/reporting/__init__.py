"""The text, tables and figures that present a sweep, a single loop, a background or a rate of bursts."""
