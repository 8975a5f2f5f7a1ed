"""A study's summary as tables: in long form, a line for each row of the summary, and in a journal's layout."""

from jpalt.studies.tables.journal import JournalTables, journal_tables
from jpalt.studies.tables.long_form import latex, markdown, page_of, select

__all__ = ["JournalTables", "journal_tables", "latex", "markdown", "page_of", "select"]
