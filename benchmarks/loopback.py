"""A real Ray cluster on this machine, for benchmarks and tests."""

from contextlib import ExitStack, contextmanager
from pathlib import Path

from calib.engine.backends import ray_session


@contextmanager
def loopback_cluster(nodes=2):
    """A head without cores, and worker nodes of one core each."""
    ray_session.import_ray()
    from ray.cluster_utils import Cluster

    with ExitStack() as stack:
        scratch = Path(stack.enter_context(ray_session.scratch_folder()))
        stack.enter_context(ray_session.on_loopback())
        (scratch / "ray").mkdir()
        with ray_session.private_head(scratch):
            head = {"num_cpus": 0, "include_dashboard": False, "temp_dir": str(scratch)}
            cluster = Cluster(initialize_head=True, head_node_args=head)
            stack.callback(cluster.shutdown)
            for _ in range(nodes):
                cluster.add_node(num_cpus=1)
        yield cluster
