"""From the CSV files that desks keep to the parts of a request."""
