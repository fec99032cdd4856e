"""When a solve ends, why, and with which point."""
