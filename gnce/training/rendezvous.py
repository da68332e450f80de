"""How the workers find each other."""

import os
from dataclasses import dataclass
from typing import Any

import psutil
import ray
from ray.train.torch import TorchConfig
from ray.train.torch.config import _set_torch_distributed_env_vars, _setup_torch_process_group, _TorchBackend


class _LoopbackBackend(_TorchBackend):
    """Workers meet through a file, since torch's TCP store listens on every interface."""

    def on_start(self, worker_group: Any, backend_config: Any) -> None:
        meeting = f"file://{backend_config.meeting_folder}/{os.urandom(8).hex()}"
        worker_group.execute(_set_torch_distributed_env_vars)
        size = len(worker_group)
        ray.get(
            [
                worker_group.execute_single_async(
                    rank, _setup_torch_process_group, backend_config.backend, rank, size, meeting
                )
                for rank in range(size)
            ]
        )


def _use_own_interface() -> None:
    """Gloo would go by the host's name, which often stands for a loopback address."""
    own = ray.util.get_node_ip_address()
    for name, addresses in psutil.net_if_addrs().items():
        if any(address.address == own for address in addresses):
            os.environ.setdefault("GLOO_SOCKET_IFNAME", name)


class _ClusterBackend(_TorchBackend):
    def on_start(self, worker_group: Any, backend_config: Any) -> None:
        worker_group.execute(_use_own_interface)
        super().on_start(worker_group, backend_config)


@dataclass
class MeetingConfig(TorchConfig):
    meeting_folder: str | None = None
    """Given where all the nodes are on this machine's loopback."""

    @property
    def backend_cls(self) -> type:
        return _LoopbackBackend if self.meeting_folder else _ClusterBackend
