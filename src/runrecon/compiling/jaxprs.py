"""Temporary: use jaxtools."""

from runrecon.jaxtools.jaxprs import is_jaxpr as is_jaxpr
from runrecon.jaxtools.jaxprs import split_constants

opened = split_constants
