"""The physics of a single loop: crossings, cusps, kinks, fragmentation, radiation and evaporation."""
