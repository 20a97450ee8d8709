"""Simulation, and the designs of the published studies."""
