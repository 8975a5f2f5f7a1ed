"""The search for the highest maximum of one sample's likelihood."""
