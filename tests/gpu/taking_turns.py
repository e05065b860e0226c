"""Runs the threads of a simulated block one at a time, each up to its next barrier.

The simulator's own manager polls them, which takes several times as long as the kernels. Turns also make a missing
barrier fail every time, since a thread then reads what the later ones have not yet written.
"""

import threading

import numpy as np


def install():
    from numba.cuda.simulator import kernel

    class Thread(kernel.BlockThread):
        def run(self):
            self.turn.acquire()
            super().run()
            self.is_done = True
            self._manager.turn.release()

        def syncthreads(self):
            self._manager.turn.release()
            self.turn.acquire()

    def held():
        lock = threading.Lock()
        lock.acquire()
        return lock

    def run(manager, block, *arguments):
        points, manager.turn = np.ndindex(*manager._block_dim), held()
        threads = [Thread(lambda: manager._f(*arguments), manager, block, point, False) for point in points]
        for thread in threads:
            thread.turn, thread.is_done, thread.daemon = held(), False, True
            thread.start()
        while threads := [thread for thread in threads if not thread.is_done]:
            for thread in threads:
                thread.turn.release()
                manager.turn.acquire()
                if thread.exception:
                    raise thread.exception[0].with_traceback(thread.exception[1])

    kernel.BlockManager.run = run
