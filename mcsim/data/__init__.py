"""From measured data to laws, and to what the data leave unknown."""
