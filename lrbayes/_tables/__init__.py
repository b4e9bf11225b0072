"""Completed tables: their store, their derived columns, and the forms in which other tools hand them over."""

from lrbayes._tables.foreign import from_tables
from lrbayes._tables.long_form import from_long, to_long
from lrbayes._tables.store import Cells, CompletedTables, Tables

__all__ = ["Cells", "CompletedTables", "Tables", "from_long", "from_tables", "to_long"]
