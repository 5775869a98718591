"""Before a fit: starting a folder, and checking what its files hold."""
