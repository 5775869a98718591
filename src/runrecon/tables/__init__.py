"""Reading input tables and writing result files."""
