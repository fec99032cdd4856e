"""What users have saved with earlier releases."""
