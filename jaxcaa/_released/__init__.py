"""What users have saved with earlier releases. No other package knows an old layout."""
