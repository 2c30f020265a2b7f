"""The result of a fit: what it holds, and its tables, text and file format."""
