"""Many slices: streamed from a file, through one process or a cluster, into a file."""
