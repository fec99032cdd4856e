"""Trace the user's functions at every call, and compile each program only once."""
