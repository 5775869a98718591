"""Moved to `runrecon.tables.table_result`."""

from runrecon.tables.table_result import TableResult as Tabled
from runrecon.tables.table_result import png

__all__ = ["Tabled", "png"]
