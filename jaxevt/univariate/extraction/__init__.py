"""Block maxima and cluster peaks."""
