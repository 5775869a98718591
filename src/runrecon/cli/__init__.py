"""The `runrecon` command: argument parsing and printing."""
