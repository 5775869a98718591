"""Figures, HTML pages and workbooks, made from results alone."""
