"""Users' own functions: finding them, knowing them again, and taking them to other machines."""
