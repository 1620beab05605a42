"""The methods that find optimal weights."""
