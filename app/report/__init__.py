"""Reports that open offline in a browser."""
