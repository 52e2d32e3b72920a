"""What a reader sees first: the report page, and the last lines on the terminal."""
