"""What buses do at their stops: calls, dwell, holding and lateness."""
