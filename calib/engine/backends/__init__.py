"""Runs chunks of simulations, on this machine or on Ray. Start with `contract.py`.

| File | Job |
|---|---|
| `contract.py` | What a backend is given, and what it gives back |
| `local.py` | Threads for calib's own kernels, and sandboxes for users' models |
| `ray_backend.py`, `ray_session.py` | The same as Ray tasks; and how Ray is started or joined |
| `sandbox.py`, `worker.py` | A process for a user's model, from outside and from inside |
| `calls.py`, `numba_seeding.py` | Seed and call a user's model, and gather its results |
| `shared_files.py` | Warns of a file that several workers write at once |
"""
