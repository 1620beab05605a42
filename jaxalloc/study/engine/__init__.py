"""What every sweep runs on: blocks, devices, hosts, storage and running summaries."""
