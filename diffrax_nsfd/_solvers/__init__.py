"""The classes that Diffrax calls, one a file."""
