"""Every use of Ray's private names: to start a local Ray, to find a cluster's head, and for the workers' rendezvous.

In the rendezvous, the workers of one training run find each other and form torch's process group.
tests/training/test_ray_internals.py lists the names, and says which one a new version of Ray has moved.
"""

import os
from dataclasses import dataclass
from typing import Any

import psutil
import ray
from ray.train.torch import TorchConfig
from ray.train.torch.config import _set_torch_distributed_env_vars, _setup_torch_process_group, _TorchBackend

_HEAD_RESOURCE = "node:__internal_head__"


def start_local_ray(folder: str, cpus: int, object_store_bytes: int) -> None:
    """Start Ray on this machine and connect to it. Ray keeps its sockets and logs in `folder`."""
    ray.init(
        address="local",
        num_cpus=cpus,
        include_dashboard=False,
        object_store_memory=object_store_bytes,
        _temp_dir=folder,
    )


def is_head_node(node: dict[str, Any]) -> bool:
    """Return whether an entry of `ray.nodes()` is the cluster's head."""
    return _HEAD_RESOURCE in node["Resources"]


@dataclass
class RendezvousConfig(TorchConfig):
    """Ray Train's settings for torch, with a rendezvous that suits where the nodes are."""

    rendezvous_folder: str | None = None
    """A local folder if all the nodes are on this machine's loopback, and None for a real cluster."""

    @property
    def backend_cls(self) -> type:
        return _FileRendezvous if self.rendezvous_folder else _NetworkRendezvous


class _FileRendezvous(_TorchBackend):
    """The workers find each other through a file, since torch's TCP store would listen on every interface."""

    def on_start(self, worker_group: Any, backend_config: RendezvousConfig) -> None:
        uri, size = f"file://{backend_config.rendezvous_folder}/{os.urandom(8).hex()}", len(worker_group)
        worker_group.execute(_set_torch_distributed_env_vars)
        joining = [
            worker_group.execute_single_async(rank, _setup_torch_process_group, backend_config.backend, rank, size, uri)
            for rank in range(size)
        ]
        ray.get(joining)


class _NetworkRendezvous(_TorchBackend):
    """Ray's own rendezvous, with each worker on the interface by which Ray knows its node."""

    def on_start(self, worker_group: Any, backend_config: RendezvousConfig) -> None:
        worker_group.execute(_use_own_interface)
        super().on_start(worker_group, backend_config)


def _use_own_interface() -> None:
    """Name Gloo's interface. It would otherwise resolve the host's name, which often gives a loopback address."""
    own = ray.util.get_node_ip_address()
    for name, addresses in psutil.net_if_addrs().items():
        if any(address.address == own for address in addresses):
            os.environ.setdefault("GLOO_SOCKET_IFNAME", name)
