"""The syntax of files: ROOT objects, arrays, JSON and cells, with no regard to what they mean."""
