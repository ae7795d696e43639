"""Measurements that ``lti evaluate`` does not make. Each module's ``run`` yields the rows of one table."""
