"""The search for larger networks: a good plan early, better ones as time allows, and a true bound."""
