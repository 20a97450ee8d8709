"""The commands. Modules here import heavy packages only inside a command."""
