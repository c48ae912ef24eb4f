"""Ways to fit a Pyro model. Nothing here knows any ecology."""
