"""What jaxcaa is compared with."""
