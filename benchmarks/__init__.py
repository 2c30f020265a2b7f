"""Speed and memory beside the peers. Run `make bench`, or `make bench ARGS=fitting` for one."""
