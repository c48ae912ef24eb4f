"""How each rate varies, and its priors."""
