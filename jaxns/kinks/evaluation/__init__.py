"""Last stage: runs the graph with its kinks exact, smoothed or given slopes."""
