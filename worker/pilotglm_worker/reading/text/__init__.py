"""CSV and TSV: find the layout, parse once, then type each column from all its rows."""
