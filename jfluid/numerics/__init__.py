"""Tools that know nothing of queues."""
