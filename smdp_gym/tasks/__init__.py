"""The benchmark's tasks. Each is also an environment, with the id `SMDP/<task>`."""
