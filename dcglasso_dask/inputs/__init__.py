"""The one front door: whatever a user passes becomes `Rows`."""
