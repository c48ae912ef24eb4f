"""Models declared in a TOML file, with no Python."""

from popdyn.modelfile.recipe import files_of, recipe_from_file

__all__ = ["files_of", "recipe_from_file"]
