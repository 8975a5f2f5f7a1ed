"""What every layer shares and that is no model: errors, tables and elementary functions."""
