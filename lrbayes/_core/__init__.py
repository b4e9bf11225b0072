"""What every layer uses: errors, types, seeds, progress and threads."""
