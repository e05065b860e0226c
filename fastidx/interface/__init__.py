"""The public calls: each checks its arguments, and hands over to the code that does the work.

That code is imported by the call that needs it, so that opening an index and asking one query starts quickly.
"""
