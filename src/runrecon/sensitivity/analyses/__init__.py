"""One analysis to a file: which scenarios it refits, and how it sums them up."""
