"""One module for each family of file formats. Each lists a file as a tree of arrays."""
