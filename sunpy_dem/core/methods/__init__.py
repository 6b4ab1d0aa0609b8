"""One module or folder for each method. `_method` says what they have in common."""
