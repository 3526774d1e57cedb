"""Starts or joins Ray without contacting any address that the user did not give."""

import ipaddress
import logging
import os
import secrets
import signal
import socket
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from calib.engine.backends.sandbox import THREAD_LIMITS
from calib.errors import CalibError, InputError

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # Without this, a head still posts a report that reporting is disabled.
    "RAY_USAGE_STATS_REPORT_URL": "off",
    # Under `uv run`, Ray would upload the current folder and build the environment again.
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
}
# Despite its name, this keeps Ray on loopback on Linux too.
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    """Set environment variables for the length of a block."""
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def import_ray() -> Any:
    """Import Ray with its usage reports switched off, which must be done before the import."""
    for name, value in _QUIET.items():
        os.environ.setdefault(name, value)
    import ray

    return ray


@contextmanager
def on_loopback() -> Iterator[None]:
    """Keep Ray on 127.0.0.1. It would otherwise find its address by a socket to a public one."""
    constants = import_ray()._private.ray_constants
    before, constants.ENABLE_RAY_CLUSTER = constants.ENABLE_RAY_CLUSTER, False
    try:
        with environment(_LOOPBACK):
            yield
    finally:
        constants.ENABLE_RAY_CLUSTER = before


@contextmanager
def private_head(scratch: Path) -> Iterator[None]:
    """Set the environment in which to start a head node. `scratch` must outlive that node."""
    # Without this file in its home, a head asks cloud metadata addresses who hosts it.
    (scratch / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    _keep_one_token()
    folders = {"HOME": str(scratch), "TMPDIR": str(scratch)}
    with environment(_QUIET | _LOOPBACK | dict.fromkeys(THREAD_LIMITS, "1") | folders):
        yield


def _keep_one_token() -> None:
    """Give a head the secret that keeps the machine's other users out of it.

    Ray would make one in the scratch home, which a later head lacks, while this process holds on
    to the first that it read. So the user's own token, or a new one, goes in the environment.
    """
    if not {"RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH"} & os.environ.keys():
        stored = Path.home() / ".ray" / "auth_token"
        token = stored.read_text().strip() if stored.is_file() else secrets.token_hex(32)
        os.environ["RAY_AUTH_TOKEN"] = token
        import_ray()._raylet.AuthenticationTokenLoader.instance().reset_cache()


def scratch_folder() -> tempfile.TemporaryDirectory[str]:
    """Make a temporary folder for a head node's files."""
    # Ray's sockets lie within, and a socket's path may have only about 100 characters.
    parent = None if len(tempfile.gettempdir()) < 20 else "/tmp"
    return tempfile.TemporaryDirectory(prefix="calib-", dir=parent, ignore_cleanup_errors=True)


@contextmanager
def session(address: str | None, cores: int) -> Iterator[dict[str, str]]:
    """Connect to Ray for a block, and yield the variables that users' models must get back.

    A connection that exists already is used. Otherwise this joins the cluster at `address`, or, if
    that is None, starts a private one with `cores` cores.
    """
    ray = import_ray()
    if ray.is_initialized():
        yield {}
        return
    options = {"logging_level": logging.ERROR, "log_to_driver": False}
    with ExitStack() as stack:
        restored = {}
        with _keeping_sigterm():
            if address:
                _join(ray, address, options, stack)
            else:
                restored = {"HOME": os.path.expanduser("~")}
                scratch = Path(stack.enter_context(scratch_folder()))
                stack.enter_context(on_loopback())
                stack.callback(_shut_down, ray, scratch)
                with private_head(scratch):
                    ray.init(
                        "local",
                        num_cpus=cores,
                        include_dashboard=False,
                        _temp_dir=str(scratch),
                        **options,
                    )
        yield restored


def _join(ray: Any, address: str, options: dict[str, Any], stack: ExitStack) -> None:
    """Connect to a user's cluster, and put the disconnection on `stack`."""
    try:
        if address == "auto":
            address = ray._private.services.get_ray_address_from_environment(address, None)
        host, _, port = address.removeprefix("ray://").rpartition(":")
        if not host or not port.isdecimal():
            raise InputError(f"backend.address must be auto or host:port, but is {address!r}.")
        # Ray itself would go on trying for minutes.
        socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
    except (OSError, OverflowError) as error:
        raise InputError(
            f"backend.address or RAY_ADDRESS: no Ray cluster answers at {address}: {error}"
        ) from None
    if _is_loopback(host.strip("[]")):
        stack.enter_context(on_loopback())
    stack.callback(ray.shutdown)
    try:
        ray.init(address, **options)
    except ray.exceptions.AuthenticationError:
        raise InputError(
            f"The Ray cluster at {address} needs its token. Set RAY_AUTH_TOKEN, or copy "
            "~/.ray/auth_token from the head; or set RAY_AUTH_MODE=disabled if it has none."
        ) from None
    except (ConnectionError, RuntimeError, ValueError) as error:
        raise CalibError(f"Cannot join the Ray cluster at {address}: {error}") from None


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@contextmanager
def _keeping_sigterm() -> Iterator[None]:
    """Restore the SIGTERM handler afterwards, since Ray's would exit before the ledger is saved."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)


def _shut_down(ray: Any, scratch: Path) -> None:
    """Shut Ray down and kill the processes that it started here, which would otherwise linger."""
    started = []
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if str(scratch) in " ".join(child.cmdline()):
                started += [child, *child.children(recursive=True)]
    ray.shutdown()
    for process in started:
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(started, timeout=1)
