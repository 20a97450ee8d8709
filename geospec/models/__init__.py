"""A subpackage for each family of models, and the registry of their names."""
