import os
import signal
import time

import pytest

from calib.execution.folder import terminate_as_interrupt


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_forked_child_ends_by_the_signal_however_soon_it_comes():
    with terminate_as_interrupt():
        for _ in range(10):
            if (child := os.fork()) == 0:
                time.sleep(5)
                os._exit(0)
            os.kill(child, signal.SIGTERM)
            assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGTERM
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGTERM)
