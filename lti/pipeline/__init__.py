"""The way of a scan: load, plan, choose, blocks, run, judge. Start reading at ``reconstruct``."""
