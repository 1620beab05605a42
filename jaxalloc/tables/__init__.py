"""Files become typed columns, and designs become files."""
