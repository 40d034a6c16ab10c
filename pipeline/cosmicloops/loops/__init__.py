"""The three kinds of loop, and what they have in common. Nothing here searches or proves."""
