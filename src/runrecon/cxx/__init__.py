"""A front end for C++: a lexer, a preprocessor and a parser."""
