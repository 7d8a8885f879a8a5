"""The classes that Diffrax calls."""
