"""From a .tpl file to a template: a syntax tree, and Python written from it."""

from runrecon.cxx import limits as limits
