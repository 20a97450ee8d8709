"""Runs the command as ``python -m geospec``."""

from geospec.cli.app import main

if __name__ == "__main__":
    main()
