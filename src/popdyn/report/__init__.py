"""What people read of a fit: tables, plots and the HTML page."""
