"""Tables in the layout of a journal, for a study and for every other result."""
