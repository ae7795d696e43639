"""Results for the eye: the HTML report, and sheets of pictures."""
