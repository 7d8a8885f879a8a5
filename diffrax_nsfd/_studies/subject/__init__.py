"""The model that a study is given, and the names in its result."""
