"""A dispatcher in a process of its own, which a test can kill. Each line of input is a time to tick at."""

import sys

from benchmarks.mosquitto import Flushing
from vbflex.dispatch.dispatcher import TOPICS, Dispatcher
from vbflex.pipeline.workspace.folder import Workspace


def main(folder):
    workspace, now_s = Workspace(folder), 0.0
    with workspace.exclusive("dispatching", wait_s=0), Flushing(workspace, TOPICS, lambda: now_s) as broker:
        dispatcher = Dispatcher(workspace, broker, lambda: now_s)
        print(flush=True)
        for line in sys.stdin:
            now_s = float(line)
            broker.flush()
            dispatcher.tick()
            dispatcher.recorder.wait()
            broker.flush()
            print(flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
