"""Many times: grouping AIA images into sets, and inverting each."""
