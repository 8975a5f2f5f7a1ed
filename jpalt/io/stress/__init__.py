"""The stress of each row, from columns, options or a table of steps."""
