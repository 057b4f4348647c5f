"""What every layer needs and no physicist would name: errors, limits, arrays, files, tasks."""
