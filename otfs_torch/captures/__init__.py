"""Reading, decoding and exporting samples."""
