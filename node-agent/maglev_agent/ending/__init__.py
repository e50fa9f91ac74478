"""Ends connections whose pods live: by `drainSeconds`, by source ranges, and on request."""
