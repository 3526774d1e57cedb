"""Stops every Python process of the test suite from reaching another machine."""

import gc
import ipaddress
import os
import socket
import sys

# The suite starts hundreds of processes, whose imports would set off many searches for cycles.
gc.set_threshold(100_000)


def is_local(host):
    host = host.decode() if isinstance(host, bytes) else host
    if host in (None, "", "localhost", socket.gethostname()):
        return True
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return False
    address = getattr(address, "ipv4_mapped", None) or address
    return address.is_loopback or address.is_unspecified


def refuse_other_machines(event, arguments):
    if event in ("socket.connect", "socket.sendto", "socket.sendmsg"):
        host = arguments[1][0] if isinstance(arguments[1], tuple) else None
    elif event in ("socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr"):
        host = arguments[0]
    else:
        return
    if not is_local(host):
        # Libraries swallow network errors, so the attempt is also written down.
        with open(os.environ["CALIB_TEST_CONTACTS"], "a") as log:
            print(event, host, sys.orig_argv, file=log)
        raise PermissionError(f"The tests may not contact {host}.")


sys.addaudithook(refuse_other_machines)
