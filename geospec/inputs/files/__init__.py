"""Maps and tables on disk."""
