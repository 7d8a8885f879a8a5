"""The safe step h̄, and the checks that precede a solve."""
