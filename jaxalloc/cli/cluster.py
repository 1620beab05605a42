"""Join the other processes of a run, as the flags describe them. Nothing is detected unasked."""

import argparse
import contextlib
import functools
import ipaddress
import os
import socket
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def joined(arguments: argparse.Namespace) -> Iterator[None]:
    """Run the block as one process of a `jax.distributed` cluster, if the flags name one."""
    address, count, index = arguments.coordinator, arguments.num_processes, arguments.process_id
    given = [value is not None for value in (address, count, index)]
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    join = functools.partial(jax.distributed.initialize, address, count, index)
    if arguments.slurm:
        if "SLURM_PROCID" not in os.environ or "SLURM_STEP_NODELIST" not in os.environ:
            raise ValueError("--slurm found no Slurm job step; start the command with srun")
        join(cluster_detection_method="slurm", coordinator_bind_address=arguments.bind)
        if os.environ.get("SLURM_NTASKS") == os.environ.get("SLURM_STEP_NUM_NODES"):
            # JAX gives each task one GPU, but a task that has its host to itself should get all.
            jax.config.update("jax_cuda_visible_devices", "all")
    elif all(given):
        host, _, port = address.rpartition(":")
        if not host or not port.isdigit() or not 0 < int(port) < 65536:
            raise ValueError(f"--coordinator must be HOST:PORT, not {address!r}")
        if not 0 <= index < count:
            raise ValueError(f"--process-id must be from 0 to {count - 1}, not {index}")
        if arguments.bind is None and count > 1:
            _check_reachable(host)
        bind = arguments.bind or address
        join(cluster_detection_method="deactivate", coordinator_bind_address=bind)
    elif any(given):
        raise ValueError("--coordinator, --num-processes and --process-id must be given together")
    else:
        yield
        return
    with _native_output_to_stderr():  # the CPU's collectives announce their connections
        from jaxalloc.study.engine.hosts import gather

        gather(None)
    try:
        yield
    except (ValueError, ImportError):  # a refusal reaches every process, so they leave together
        jax.distributed.shutdown()
        raise
    jax.distributed.shutdown()


def _check_reachable(host: str) -> None:
    """Raise if a host's name means loopback here, as Debian's own name often does."""
    try:
        found = ipaddress.ip_address(socket.gethostbyname(host))
    except OSError:  # an IPv6 address, or a name that JAX will complain of
        return
    if found.is_loopback and host not in ("localhost", str(found)):
        raise ValueError(
            f"on this machine {host} means {found}, which other hosts cannot reach. Give "
            "--coordinator a network address, or name the one to listen on, as in --bind "
            "0.0.0.0:PORT"
        )


@contextlib.contextmanager
def _native_output_to_stderr() -> Iterator[None]:
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
