"""What every layer uses: groups, labels, locations, settings, and shims for other libraries."""
