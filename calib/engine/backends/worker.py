"""The program inside a sandbox: it loads a user's model, and runs the chunks that it is sent.

`sandbox.py` starts it by this module's name, and explains the connection, journal and lifeline.
"""

import contextlib
import os
import pickle
import shutil
import signal
import sys
import threading
import traceback
from multiprocessing.connection import Connection

import psutil

from calib.engine.backends.calls import ModelCaller
from calib.engine.backends.shared_files import FileWatch
from calib.errors import InputError


def kill_family(leader: int) -> None:
    """Kill a session's leader and its descendants, with all in their process groups."""
    groups = set()
    if leader != os.getpid():
        # A model that saw its own program die would go on, and return a result made of nothing.
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.kill(leader, signal.SIGSTOP)
    with contextlib.suppress(psutil.Error):
        for child in psutil.Process(leader).children(recursive=True):
            with contextlib.suppress(ProcessLookupError):
                groups.add(os.getpgid(child.pid))
    # The leader goes last, as it may be the caller.
    for group in (*groups - {leader}, leader):
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(group, signal.SIGKILL)


def _end(folders: list[str]) -> None:
    """Delete the scratch folders, and kill this process with all that it started."""
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)
    kill_family(os.getpid())


def _end_with_driver(lifeline: int, folders: list[str]) -> None:
    """Block until the driver's end of the lifeline closes, and then end."""
    os.read(lifeline, 1)
    _end(folders)


def main() -> None:
    """Serve the driver. The arguments are the connection, journal and lifeline."""
    channel, journal, lifeline = map(int, sys.argv[1:4])
    for descriptor in (channel, journal, lifeline):
        os.set_inheritable(descriptor, False)
    folders = [os.environ["TMPDIR"]]
    threading.Thread(target=_end_with_driver, args=(lifeline, folders), daemon=True).start()
    del sys.argv[1:]
    try:
        _serve(Connection(channel), journal, folders)
    except (EOFError, OSError):
        _end(folders)


def _serve(connection: Connection, journal: int, folders: list[str]) -> None:
    """Load the model and run chunks. Each reply is None for success, or else an error's text."""
    sys.path[:], job, copies = connection.recv()
    if copies:
        folders.append(copies)
        sys.path.insert(0, str(copies))
    try:
        caller = ModelCaller(pickle.loads(job), copies, None if copies else FileWatch())
    except InputError as error:
        connection.send(str(error))
        return
    except (Exception, SystemExit):
        connection.send(f"The model could not be loaded:\n{traceback.format_exc(limit=-3)}")
        return
    connection.send(None)
    while True:
        for record in caller.records(connection.recv()):
            # Each record is written at once, so that a crash loses only the call that caused it.
            unwritten = pickle.dumps(record)
            try:
                while unwritten:
                    unwritten = unwritten[os.write(journal, unwritten) :]
            except OSError as error:
                connection.send(error.strerror)
                return
        sys.stdout.flush()
        connection.send(None)
