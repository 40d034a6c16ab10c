"""Users' own functions: finding them, recognising them later, and sending them to other machines."""
