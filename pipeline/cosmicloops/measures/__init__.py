"""What a sweep can measure: quantities, the populations of loops that they are measured on, and sampling."""
