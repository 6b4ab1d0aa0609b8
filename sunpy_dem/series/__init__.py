"""Many times: grouping images into sets, and inverting each."""
