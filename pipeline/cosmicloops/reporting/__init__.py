"""Tables, figures and pictures, from a dataset or a loop."""
