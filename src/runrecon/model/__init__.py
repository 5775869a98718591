"""What templates are made of, and how a template, its data and settings become one problem."""
