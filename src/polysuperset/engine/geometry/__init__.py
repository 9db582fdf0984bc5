"""What a set states, and the checks on it. The gate trusts this folder, so it imports no solver."""
