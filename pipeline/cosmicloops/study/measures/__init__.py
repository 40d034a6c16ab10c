"""What a sweep can measure, one file for each measure. `registry` lists them."""
