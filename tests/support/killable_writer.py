"""Runs each line of its input in a forked child, and prints the child's process id and then how it ended.

It never uses an object store itself, so its children can, and they start with its kernels loaded.
"""

import os
import sys
import tempfile

from lifecycle import points

import fastidx

ROWS = points(120)
with tempfile.TemporaryDirectory() as folder:
    fastidx.build(ROWS, folder).compact()
for line in sys.stdin:
    if not (child := os.fork()):
        print(os.getpid(), flush=True)
        exec(line)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
