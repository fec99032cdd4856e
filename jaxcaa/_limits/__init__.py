"""Keep a solve inside entrywise limits, and inside the domain of its objective."""
