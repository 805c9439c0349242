"""What every layer uses: errors, limits, versions, files and worker processes."""
