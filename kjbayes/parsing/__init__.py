"""From text and other libraries' columns to dates, clock times and directions."""
