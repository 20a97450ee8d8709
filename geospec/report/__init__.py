"""The saved comparison and its HTML page."""
