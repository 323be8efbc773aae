"""Success rates over random starts."""
