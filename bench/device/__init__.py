"""Check and time jaxcaa on an accelerator, in eight minutes and with no network."""
