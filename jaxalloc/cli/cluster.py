"""Join the other processes of a run, as the flags describe them. Nothing is detected unasked."""

import argparse
import contextlib
import os
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def joined(arguments: argparse.Namespace) -> Iterator[None]:
    """Run the block as one process of a `jax.distributed` cluster, if the flags name one."""
    address, count, index = arguments.coordinator, arguments.num_processes, arguments.process_id
    given = [value is not None for value in (address, count, index)]
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    if arguments.slurm:
        if "SLURM_PROCID" not in os.environ or "SLURM_STEP_NODELIST" not in os.environ:
            raise ValueError("--slurm found no Slurm job step; start the command with srun")
        jax.distributed.initialize(address, count, index, cluster_detection_method="slurm")
    elif all(given):
        host, _, port = address.rpartition(":")
        if not host or not port.isdigit() or not 0 < int(port) < 65536:
            raise ValueError(f"--coordinator must be HOST:PORT, not {address!r}")
        if not 0 <= index < count:
            raise ValueError(f"--process-id must be from 0 to {count - 1}, not {index}")
        jax.distributed.initialize(
            address,
            count,
            index,
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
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


@contextlib.contextmanager
def _native_output_to_stderr() -> Iterator[None]:
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
