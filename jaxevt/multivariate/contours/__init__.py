"""Environmental contours."""
